"""Write folders of recordings and transcripts on which to follow docs/tutorial.md.

The speech is the demo's synthetic digits, in synthetic noise. Test voices are not in training.
"""

import argparse
from pathlib import Path

import numpy as np
import soundfile

from asrstruct.corpora.demo import read_takes
from asrstruct.corpora.simulation import synthetic_noise
from asrstruct.corpora.simulation.digit_strings import build_strings
from asrstruct.corpora.simulation.mixing import SAMPLE_RATE, add_noise


def write_practice_data(folder: Path, recordings: int) -> None:
    takes, random = read_takes(), np.random.default_rng(0)
    sources = synthetic_noise.pink, synthetic_noise.clatter, synthetic_noise.babble(takes["train"])
    for part, count in {"train": recordings, "test": recordings // 2}.items():
        for number, string in enumerate(build_strings(takes[part], count, random)):
            noise = np.resize(sources[number % len(sources)](random), len(string.samples))
            samples = add_noise(string.samples, noise, snr=random.uniform(10, 25))
            path = folder / part / string.takes[0].speaker / f"{string.id}.wav"
            path.parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(path, samples / max(np.abs(samples).max(), 1), SAMPLE_RATE)
            path.with_suffix(".txt").write_text(" ".join(t.word for t in string.takes) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new folder, which gets train/ and test/")
    parser.add_argument("--recordings", type=int, default=300, help="to train on (default: 300)")
    args = parser.parse_args()
    if args.folder.exists():
        parser.error(f"{args.folder} exists, so it is left alone; name a new folder")
    if args.recordings < 2:
        parser.error("--recordings must be at least 2")
    write_practice_data(args.folder, args.recordings)
