"""Join utterances into one long recording with a faulty text, align it, and count what is right.

    python scripts/measure_alignment.py join LIBRISPEECH/test long --minutes 35
    python scripts/measure_alignment.py measure MODEL long

``join`` writes ``long.flac``, ``long.txt`` and the truth into a folder. In place of a data set it
takes ``synthetic``, which is digit strings in the demo's test voices. ``measure`` runs
``asrstruct align`` in a process of its own, and prints its time, its memory and its accuracy.
docs/aligning.md defines the figures.
"""

from __future__ import annotations

import argparse
import itertools
import json
import resource
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from numpy.typing import NDArray

_TRUTH = "truth.json"
_NOISE_SHARE, _NOISE_SECONDS, _NOISE_DB = 0.1, (1.0, 10.0), (10.0, 30.0)
_SLACK_SECONDS = 0.05
_Sentence = tuple[NDArray, list[str]]


def _read(data: Path, rate: int) -> tuple[Iterator[_Sentence], list[list[str]]]:
    """A data set's utterances in order, and all their texts."""
    from asrstruct.audio.reader import read_audio
    from asrstruct.corpora.custom import read_utterances

    listed = read_utterances(data)
    said = ((read_audio(u.audio, rate)[0], [*u.words]) for u in listed)
    return said, [[*u.words] for u in listed]


def _synthetic(split: str, rng: np.random.Generator) -> tuple[Iterator[_Sentence], list[list[str]]]:
    """Endless strings of 5 to 15 digits at 8 kHz, twenty from each voice in turn."""
    from asrstruct.corpora.demo import read_takes

    voices = defaultdict(list)
    for take in read_takes()[split]:
        voices[take.speaker].append(take)

    def string(takes: Sequence[Any]) -> _Sentence:
        chosen = [takes[n] for n in rng.integers(len(takes), size=rng.integers(5, 16))]
        parts = [x for take in chosen for x in (take.samples, np.zeros(rng.integers(800)))]
        samples = np.concatenate([np.zeros(2000), *parts, np.zeros(2000)])
        noise = rng.normal(0, samples.std() / 30, len(samples))
        return samples + noise, [take.word for take in chosen]

    said = (string(takes) for takes in itertools.cycle(voices.values()) for _ in range(20))
    return said, [string(takes)[1] for takes in voices.values() for _ in range(50)]


def _noise(like: NDArray, rate: int, rng: np.random.Generator) -> NDArray:
    """White, pink or brown, and quieter than the speech."""
    length = int(rng.uniform(*_NOISE_SECONDS) * rate)
    slope = np.maximum(np.fft.rfftfreq(length, 1 / rate), 50) ** -rng.choice([0, 0.5, 1])
    noise = np.fft.irfft(np.fft.rfft(rng.normal(size=length)) * slope, length)
    return noise * like.std() / noise.std() * 10 ** (-rng.uniform(*_NOISE_DB) / 20)


def join(args: argparse.Namespace) -> None:
    rng, is_synthetic = np.random.default_rng(args.seed), args.data == "synthetic"
    rate = 8000 if is_synthetic else 16000
    said, texts = _synthetic(args.split, rng) if is_synthetic else _read(Path(args.data), rate)
    shares = {"no_text": args.left_out, "wrong_text": args.replaced, "not_said": args.added}
    shares |= {"wrong_word": args.wrong_word}
    shares["good"] = 1 - sum(shares.values())
    vocabulary, words, truth = [word for text in texts for word in text], list[str](), []

    def other(than: list[str]) -> list[str]:
        """Another sentence's words, backwards, so that they are not said anywhere."""
        return next(t for n in rng.permutation(len(texts)) if (t := texts[n]) != than)[::-1]

    def note(kind: str, start: float, end: float, text: Sequence[str], **more: int) -> None:
        span = {"start": start, "end": end, "first": len(words), "last": len(words) + len(text)}
        truth.append({"kind": kind, **span, **more})
        words.extend(text)

    args.out.mkdir(parents=True, exist_ok=True)
    with soundfile.SoundFile(args.out / "long.flac", "w", rate, 1) as file:
        for samples, text in said:
            if file.frames / rate >= 60 * args.minutes:
                break
            if rng.random() < _NOISE_SHARE:
                file.write(_noise(samples, rate, rng).clip(-1, 1))
            start, kind = file.frames / rate, str(rng.choice([*shares], p=[*shares.values()]))
            file.write(samples.clip(-1, 1))
            end = file.frames / rate
            if kind == "not_said":
                note(kind, start, start, other(text))
                note("good", start, end, text)
            elif kind == "wrong_word":
                at = int(rng.integers(len(text)))
                wrong = next(w for w in rng.choice(vocabulary, 50) if w != text[at])
                note(kind, start, end, [*text[:at], wrong, *text[at + 1 :]], wrong=len(words) + at)
            else:
                note(kind, start, end, {"good": text, "no_text": []}.get(kind, other(text)))
    (args.out / "long.txt").write_text(" ".join(words) + "\n", encoding="utf-8")
    (args.out / _TRUTH).write_text(json.dumps(truth))


def accuracy(truth: Sequence[dict[str, Any]], found: dict[str, Any]) -> dict[str, list[float]]:
    """Each figure as a count and its total. ``found`` is a line of ``align --format json``."""
    words, counts = found["words"], defaultdict(lambda: np.zeros(2))
    for one in truth:
        kind, start, end = one["kind"], one["start"], one["end"]
        own = words[one["first"] : one["last"]]
        overlaps = (min(end, s["end"]) - max(start, s["start"]) for s in found["stretches"])
        reported, lost = sum(x for x in overlaps if x > 0), sum(not w["found"] for w in own)
        if kind == "good":
            low, high = start - _SLACK_SECONDS, end + _SLACK_SECONDS
            inside = sum(w["found"] and low <= w["start"] and w["end"] <= high for w in own)
            counts["words found inside their own sentence"] += inside, len(own)
            counts["seconds of good speech reported"] += reported, end - start
        elif kind == "wrong_word":
            counts["single wrong words reported"] += not words[one["wrong"]]["found"], 1
        else:
            is_reported = reported >= (end - start) / 2 and lost >= len(own) / 2
            counts[f"{kind} sentences reported"] += is_reported, 1
    return {name: count.tolist() for name, count in sorted(counts.items())}


def measure(args: argparse.Namespace) -> None:
    command = [sys.executable, "-c", "import asrstruct.cli.main as m; exit(m.console())", "align"]
    command += [args.model, args.folder, "--format", "json"]
    done = subprocess.run(command, capture_output=True, text=True)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds, length = used.ru_utime + used.ru_stime, soundfile.info(args.folder / "long.flac")
    print(f"{length.duration / 60:.1f} minutes in {seconds:.1f} CPU seconds", end=", ")
    print(f"{length.duration / seconds:.0f} times real time, {used.ru_maxrss / 2**20:.2f} GB")
    if done.returncode:
        sys.exit(done.stderr)
    truth = json.loads((args.folder / _TRUTH).read_text())
    for name, (count, total) in accuracy(truth, json.loads(done.stdout)).items():
        print(f"{name}: {count:.0f} of {total:.0f}, {count / total:.2%}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").partition("\n")[0])
    commands = parser.add_subparsers(required=True)
    (joining := commands.add_parser("join")).set_defaults(run=join)
    add = joining.add_argument
    add("data", help="a data set, or 'synthetic'")
    add("out", type=Path)
    add("--minutes", type=float, default=35.0)
    add("--left-out", type=float, default=0.1, help="the share of sentences that the text lacks")
    add("--replaced", type=float, default=0.0, help="the share with another text")
    add("--added", type=float, default=0.0, help="the share that follow a text that is not said")
    add("--wrong-word", type=float, default=0.0, help="the share with one word changed")
    add("--split", default="test", help="of the synthetic voices")
    add("--seed", type=int, default=0)
    (measuring := commands.add_parser("measure")).set_defaults(run=measure)
    measuring.add_argument("model", type=Path)
    measuring.add_argument("folder", type=Path)
    args = parser.parse_args(argv)
    args.run(args)


if __name__ == "__main__":
    main()
