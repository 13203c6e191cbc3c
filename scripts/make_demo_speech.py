"""Synthesise the demo recipe's digits with espeak-ng.

    python scripts/make_demo_speech.py [FOLDER]

Writes one 8 kHz Ogg Vorbis file for each voice, and ``index.json`` with each voice's split and the
sample range of each take. The files in the package were made with espeak-ng 1.51.
"""

from __future__ import annotations

import argparse
import io
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import resample_poly

from asrstruct.corpora.demo import SPEECH
from asrstruct.corpora.simulation.digit_strings import DIGITS
from asrstruct.corpora.simulation.mixing import SAMPLE_RATE, Samples, remove_rumble
from asrstruct.io.atomic import atomic_folder

# Many of espeak-ng's variants are copies of one another with small changes. No two of these have
# the same formant settings, so no test voice is a training voice under another name.
VARIANTS = {
    "train": (
        "m1 m2 m3 m4 m5 f1 f2 f3 Andrea Annie aunty steph anika grandma klatt2 adam benjamin "
        "edward Alex Andy Marco boris Denis Diogo ed Gene gustave iven Jacky john Lee marcelo"
    ),
    "dev": "m6 m8 f4 linda david Mario max Michael Mike Nguyen grandpa norbert",
    "test": "m7 f5 belinda Alicia paul pedro quincy rob robert sandro travis victor",
}
ACCENTS = (
    "en-us",
    "en",  # British English; under the name en-gb, espeak-ng ignores the variant.
    "en-gb-scotland",
    "en-gb-x-rp",
    "en-029",
    "en-gb-x-gbclan",
    "en-us-nyc",
    "en-gb-x-gbcwmd",
)
INTONATIONS = (".", ",", "?")
MIN_SAMPLES = SAMPLE_RATE // 5  # Twenty frames, so that a 16-state word model fits every take.
SLOWEST = 80
GAP = np.zeros(SAMPLE_RATE // 50, np.float32)


def speak(text: str, voice: str, speed: int, pitch: int) -> Samples:
    """Synthetic speech at 8 kHz, trimmed to where it is within 35 dB of its peak."""
    command = ["espeak-ng", "--stdout", "-a", "60", "-v", voice, "-s", str(speed), "-p", str(pitch)]
    wav = subprocess.run([*command, text], check=True, capture_output=True).stdout
    samples, rate = soundfile.read(io.BytesIO(wav))
    samples = remove_rumble(resample_poly(samples, SAMPLE_RATE, rate))
    loud = np.flatnonzero(np.abs(samples) > np.abs(samples).max() * 10 ** (-35 / 20))
    return samples[loud[0] : loud[-1] + 1]


def write_voice(path: Path, voice: str, rng: np.random.Generator) -> list[tuple[str, int, int]]:
    """Write each digit in each intonation, and return the takes' words and sample ranges."""
    speed, pitch = rng.uniform(145, 195), rng.uniform(35, 65)
    pieces, takes, position = [GAP], [], len(GAP)
    for mark in INTONATIONS:
        for word in DIGITS:
            take_speed, take_pitch = speed * rng.uniform(0.82, 1.18), pitch + rng.uniform(-12, 12)
            samples = speak(word + mark, voice, round(take_speed), round(take_pitch))
            while len(samples) < MIN_SAMPLES and take_speed > SLOWEST:
                take_speed *= 0.85
                samples = speak(word + mark, voice, round(take_speed), round(take_pitch))
            takes.append((word, position, position + len(samples)))
            pieces += [samples, GAP]
            position += len(samples) + len(GAP)
    audio = np.concatenate(pieces)
    soundfile.write(path, audio * (0.7 / np.abs(audio).max()), SAMPLE_RATE, subtype="VORBIS")
    return takes


def main() -> None:
    parser = argparse.ArgumentParser(description="Synthesise the demo's digits with espeak-ng.")
    parser.add_argument("folder", nargs="?", type=Path, default=SPEECH)
    folder = parser.parse_args().folder
    if shutil.which("espeak-ng") is None:
        parser.error("espeak-ng is not installed")
    if folder.exists() and any(
        p.suffix != ".ogg" and p.name != "index.json" for p in folder.iterdir()
    ):
        parser.error(f"{folder} would be replaced, but holds more than demo speech")

    rng = np.random.default_rng(0)
    lines = []
    with atomic_folder(folder) as partial:
        for split, variants in VARIANTS.items():
            for number, variant in enumerate(variants.split()):
                name, voice = variant.lower(), f"{ACCENTS[number % len(ACCENTS)]}+{variant}"
                takes = write_voice(partial / f"{name}.ogg", voice, rng)
                entry = {"name": name, "split": split, "espeak_voice": voice, "takes": takes}
                lines.append(json.dumps(entry))
        (partial / "index.json").write_text("[\n" + ",\n".join(lines) + "\n]\n", encoding="utf-8")
    size = sum(path.stat().st_size for path in folder.iterdir())
    print(f"{len(lines)} synthetic voices, {size / 1e6:.2f} MB, in {folder}")


if __name__ == "__main__":
    main()
