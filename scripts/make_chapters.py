"""Join LibriSpeech's utterances into chapters, with subtitles that are late, early and wrong.

    python scripts/make_chapters.py data/train chapters

Each chapter becomes SPEAKER/CHAPTER.wav and SPEAKER/CHAPTER.srt, with a cue for each utterance.
truth.json has every utterance's real times and words.
"""

from __future__ import annotations

import argparse
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile

from asrstruct.audio.reader import read_audio
from asrstruct.corpora.custom import read_utterances
from asrstruct.data.manifest import Utterance
from asrstruct.io.atomic import atomic_file, write_text
from asrstruct.text.timed.subtitles import Cue, srt_text

RATE = 16000
NOISE_SECONDS, NOISE_DB = (2.0, 10.0), -20.0


def with_errors(
    words: Sequence[str], share: float, text: Sequence[str], rng: np.random.Generator
) -> Iterator[str]:
    """Substitutions, deletions and insertions are equally likely. New words are from ``text``."""
    for word in words:
        if rng.random() >= share:
            yield word
            continue
        other = text[rng.integers(len(text))]
        yield from ([other], [], [word, other])[rng.integers(3)]


def write_chapter(
    path: Path,
    utterances: Sequence[Utterance],
    text: Sequence[str],
    args: argparse.Namespace,
    rng: np.random.Generator,
) -> list[tuple[float, float, str]]:
    parts, cues, truth, reached = [], [], [], 0
    for utterance in utterances:
        samples = read_audio(utterance.audio, RATE)[0]
        if rng.random() < args.noise:
            count = round(RATE * rng.uniform(*NOISE_SECONDS))
            parts.append(rng.normal(0, samples.std() * 10 ** (NOISE_DB / 20), count))
            reached += count
        parts.append(samples)
        start, end = reached / RATE, (reached := reached + len(samples)) / RATE
        truth.append((start, end, " ".join(utterance.words)))
        shift = max(rng.uniform(-args.shift, args.shift), -start)
        line = " ".join(with_errors(utterance.words, args.wrong, text, rng))
        cues.append(Cue(start + shift, end + shift, (line,)))
    with atomic_file(path.with_suffix(".wav")) as partial:
        soundfile.write(partial, np.concatenate(parts).clip(-1, 1), RATE, "PCM_16", format="WAV")
    write_text(path.with_suffix(".srt"), srt_text(cues))
    return truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("data", type=Path, help="utterances with ids such as 1088-134315-0000")
    add("out", type=Path)
    add("--shift", type=float, default=2.0, help="the most seconds by which a cue is off")
    add("--wrong", type=float, default=0.05, help="the share of the words that get an error")
    add("--noise", type=float, default=0.1, help="the share of the utterances that follow noise")
    add("--seed", type=int, default=0)
    args = parser.parse_args()
    utterances, chapters = read_utterances(args.data), defaultdict(list)
    for utterance in sorted(utterances, key=lambda utterance: utterance.id):
        chapters[utterance.id.rpartition("-")[0]].append(utterance)
    text, rng = [w for u in utterances for w in u.words], np.random.default_rng(args.seed)
    truth = {
        name: write_chapter(args.out / own[0].speaker / f"{name}.wav", own, text, args, rng)
        for name, own in chapters.items()
    }
    write_text(args.out / "truth.json", json.dumps(truth))
    print(f"Wrote {len(truth)} chapters to {args.out}")


if __name__ == "__main__":
    main()
