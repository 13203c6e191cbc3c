"""Time, peak memory and disk of one pipeline on more and more speech.

    OMP_NUM_THREADS=1 python scripts/measure_scaling.py DATA WORK [--hours 1 10] [KEY=VALUE ...]

DATA holds fsdd/ and esc10/. The speech is their digits, joined into strings and mixed with their
noise. Development and test data each take 4% of it. Each run is one process.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import soundfile

from asrstruct.audio.reader import read_audio
from asrstruct.io.find_files import files_under

_RATE = 8000
_SHARES = {"train": 0.92, "dev": 0.04, "test": 0.04}
_PIPELINE = [
    "acoustic.gmm.model={gaussians:2,passes:1}",
    "acoustic.hybrid={width:64,epochs:1,folds:2}",
    "criterion=margin",
    "training.epochs=1",
    "combine=false",
    "cluster.workers=1",
]


def _mix(data: Path, folder: Path, hours: float) -> None:
    random = np.random.default_rng(0)
    audio = [p for p in files_under(data / "fsdd") if p.suffix in (".wav", ".flac")]
    takes = [(path.stem.split("_"), read_audio(path, _RATE)[0]) for path in audio]
    clips = [p for p in files_under(data / "esc10") if p.suffix in (".wav", ".flac", ".ogg")]
    noise = np.concatenate([read_audio(path, _RATE)[0] for path in clips[::4]])
    speakers = sorted({name[1] for name, _ in takes})
    by_speaker = {s: [take for take in takes if take[0][1] == s] for s in speakers}
    for part, share in _SHARES.items():
        (folder / part).mkdir(parents=True)
        lines: dict[str, list[str]] = {"wav.scp": [], "text": [], "utt2spk": []}
        left = share * hours * 3600 * _RATE
        while left > 0:
            key, speaker = f"{part}{len(lines['text'])}", random.choice(speakers)
            pool = by_speaker[speaker]
            said = [pool[n] for n in random.integers(len(pool), size=random.integers(3, 10))]
            speech = np.concatenate([np.pad(x, random.integers(200, 1200)) for _, x in said])
            excerpt = noise[random.integers(len(noise) - len(speech)) :][: len(speech)]
            gain = speech.std() / (excerpt.std() + 1e-4) * 10 ** -random.uniform(0.5, 1)
            mixed = speech + gain * excerpt
            soundfile.write(folder / part / f"{key}.wav", 0.9 * mixed / abs(mixed).max(), _RATE)
            values = (f"{key}.wav", " ".join(name[0] for name, _ in said), speaker)
            for file, value in zip(lines.values(), values, strict=True):
                file.append(f"{key} {value}\n")
            left -= len(speech)
        for name, file in lines.items():
            (folder / part / name).write_text("".join(file))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--hours", type=float, nargs="+", default=[1, 10])
    args = parser.parse_args()
    print("| hours | seconds | peak memory, MB | cache, MB |\n|--:|--:|--:|--:|")
    for hours in args.hours:
        folder = args.work / f"{hours:g}h"
        if not folder.exists():
            _mix(args.data, folder, hours)
        sets = [f"corpus.{part}={folder / part}" for part in _SHARES]
        command = [sys.executable, "-m", "asrstruct.train", "recipe=custom", f"out={folder}/run"]
        started = time.monotonic()
        run = subprocess.Popen([*command, *sets, *_PIPELINE, *args.overrides], stdout=sys.stderr)
        _, status, usage = os.wait4(run.pid, 0)
        if status:
            raise SystemExit("the run failed")
        seconds, files = time.monotonic() - started, (folder / "run/cache").rglob("*")
        disk = sum(path.stat().st_size for path in files) / 1e6
        print(
            f"| {hours:g} | {seconds:,.0f} | {usage.ru_maxrss / 1e3:,.0f} | {disk:,.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
