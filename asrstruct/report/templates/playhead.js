// A line follows the audio across its spectrogram, and a click there plays from that point.
for (const example of document.querySelectorAll(".example")) {
  const audio = example.querySelector("audio");
  const track = example.querySelector(".track");
  if (!audio || !track) continue;
  const line = track.querySelector(".playhead");
  const seconds = Number(track.dataset.seconds);
  const follow = () => {
    line.hidden = audio.ended;
    line.style.left = `${Math.min(100, (100 * audio.currentTime) / seconds)}%`;
    if (!audio.paused) requestAnimationFrame(follow);
  };
  audio.addEventListener("seeked", () => audio.paused && follow());
  audio.addEventListener("play", () => {
    for (const other of document.querySelectorAll("audio")) if (other !== audio) other.pause();
    follow();
  });
  track.addEventListener("click", (event) => {
    const box = track.getBoundingClientRect();
    const left = (event.target.closest(".segment")?.getBoundingClientRect().left ?? event.clientX);
    audio.currentTime = (seconds * (left - box.left)) / box.width;
    audio.play().catch(() => {}); // it rejects if another clip is started first
  });
}
