import tracemalloc

import av
import numpy as np
import pytest
import soundfile
from toys import RATE, speak

from asrstruct.audio import vad
from asrstruct.audio.reader import AudioReader


def recording():
    """Speech at 3 s, then a hum, then speech at 9 s."""
    rng, times = np.random.default_rng(0), np.arange(13 * RATE) / RATE
    samples = 0.002 * rng.standard_normal(len(times))
    samples += (
        0.1 * np.sin(2 * np.pi * 440 * times) * np.interp(times, [4, 6, 7, 9], [0, 1, 1, 0]) ** 4
    )
    spoken = []
    for start in (3, 9):
        speech = speak(["up", "down", "high"], rng, noise=0)
        samples[start * RATE :][: len(speech)] += speech
        heard = np.flatnonzero(speech) / RATE + start
        spoken.append((heard[0], heard[-1]))
    return samples.astype(np.float32), spoken


def test_speech_is_kept_whole_and_silence_and_a_held_note_are_not():
    samples, spoken = recording()
    spans = vad.speech_spans(vad.band_powers([(samples, RATE)]))
    for start, end in spoken:
        assert any(low <= start and end <= high for low, high in spans)
    assert not any(low < time < high for time in (1, 6.5, 12) for low, high in spans)
    later = vad.speech_spans(vad.band_powers([(samples, RATE)]), 8.5, 13)
    assert len(later) == 1 and 8.5 <= later[0][0] < spoken[1][0]


@pytest.mark.parametrize("samples", [np.zeros(0), np.zeros(40 * RATE), np.full(100, 0.5)])
def test_no_sound_gives_no_pieces(samples):
    assert not [*vad.pieces(lambda: [(samples.astype(np.float32), RATE)])]


@pytest.mark.parametrize("rate", [RATE, 11025])
def test_pieces_do_not_depend_on_the_blocks(rate):
    samples, _ = recording()
    whole = [*vad.pieces(lambda: [(samples, rate)])]
    parts = [*vad.pieces(lambda: ((x, rate) for x in np.array_split(samples, 1001)))]
    assert len(whole) >= 2
    np.testing.assert_equal(parts, whole)
    for start, own, _ in whole:
        assert np.array_equal(own, samples[round(start * rate) :][: len(own)])


def test_speech_with_no_long_pause_is_cut_between_words():
    samples = speak(["up", "down"] * 120, np.random.default_rng(0), noise=0.001)
    spans = vad.speech_spans(vad.band_powers([(samples, RATE)]))
    assert len(spans) > 3 and max(high - low for low, high in spans) <= 20
    assert [high for _, high in spans[:-1]] == [low for low, _ in spans[1:]]
    for low, _ in spans[1:]:
        assert abs(samples[round(low * RATE) :][:80]).max() < 0.01


@pytest.mark.parametrize("suffix", ["wav", "mka"])
def test_a_long_file_is_never_in_memory_whole(tmp_path, suffix):
    samples, path = (recording()[0] * 32767).astype(np.int16), tmp_path / f"long.{suffix}"
    if suffix == "wav":
        soundfile.write(path, np.tile(samples, 140), RATE)
    else:
        with av.open(path, "w") as container:
            stream = container.add_stream("pcm_s16le", RATE, layout="mono")
            for _ in range(140):
                frame = av.AudioFrame.from_ndarray(samples[None], "s16", "mono")
                frame.rate = RATE
                container.mux(stream.encode(frame))
    tracemalloc.start()
    count = sum(1 for _ in vad.pieces(lambda: AudioReader().blocks(path)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count >= 280 and peak < 0.75 * 4 * 140 * len(samples)
