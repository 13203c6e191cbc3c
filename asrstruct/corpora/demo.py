"""A small offline corpus: strings of synthetic digits in synthetic noise.

Training, development and test voices are disjoint. ``scripts/make_demo_speech.py`` made them.
"""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from asrstruct.audio.reader import AudioSource, read_audio
from asrstruct.corpora.corpus import Corpus
from asrstruct.corpora.simulation import digit_sets, synthetic_noise
from asrstruct.corpora.simulation.digit_sets import TEST_CHANNEL, Design, Noises, conditions
from asrstruct.corpora.simulation.digit_strings import Take
from asrstruct.corpora.simulation.generated import folder_key, random_stream
from asrstruct.corpora.simulation.mixing import NoiseClip, Samples
from asrstruct.errors import InputError
from asrstruct.io.find_files import entries

SPEECH = Path(__file__).with_name("demo_speech")
TEST_SNRS = (20, 15, 10, 5)

_CLIPS_PER_TYPE = 5
_NOTE = (
    "The speech is synthetic (espeak-ng), and so is the noise: "
    "these error rates say nothing about real speech."
)


def prepare(
    cache: Path,
    *,
    train_strings: int = 400,
    dev_strings: int = 160,
    test_strings: int = 80,
    seed: int = 0,
) -> Corpus:
    """Generate the sets under ``cache``, or reuse them. ``test_strings`` is for each test set."""
    strings = {"train": train_strings, "dev": dev_strings, "test": test_strings}
    if problems := digit_sets.setting_problems(strings, seed):
        raise InputError(problems)
    folder = cache / f"demo-{folder_key([strings, seed, TEST_SNRS], entries(SPEECH))}"
    return digit_sets.load_or_generate(folder, lambda: _design(strings, seed), [_NOTE])


def read_takes() -> dict[str, list[Take]]:
    """The synthetic digits that ship with the package, by split."""
    takes = defaultdict(list)
    for voice in json.loads((SPEECH / "index.json").read_text(encoding="utf-8")):
        name = voice["name"]
        samples, _ = read_audio(AudioSource(str(SPEECH / f"{name}.ogg")))
        for number, (word, start, end) in enumerate(voice["takes"]):
            take = Take(f"{word}_{name}_{number}", word, name, name, samples[start:end])
            takes[voice["split"]].append(take)
    return dict(takes)


def _design(strings: Mapping[str, int], seed: int) -> Design:
    takes = read_takes()
    seen = {
        "pink": synthetic_noise.pink,
        "hum": synthetic_noise.hum,
        "clatter": synthetic_noise.clatter,
        "babble": synthetic_noise.babble(takes["train"]),
    }
    dev_only = {"wind": synthetic_noise.wind, "beeps": synthetic_noise.beeps}
    unseen = {
        "hiss": synthetic_noise.hiss,
        "engine": synthetic_noise.engine,
        "siren": synthetic_noise.siren,
    }
    test_seen, test_unseen = _clips(seen, "test", seed), _clips(unseen, "test", seed)
    other_channel = {"pink": test_seen["pink"], "engine": test_unseen["engine"]}
    return Design(
        takes=takes,
        strings=strings,
        train_noises=_clips(seen, "train", seed),
        train_snrs=TEST_SNRS,
        dev_seen_noises=_clips(seen, "dev", seed),
        dev_unseen_noises=_clips(dev_only, "dev", seed),
        dev_snrs=TEST_SNRS,
        test_sets={
            "A_seen": conditions(test_seen, TEST_SNRS),
            "B_unseen": conditions(test_unseen, TEST_SNRS),
            "C_channel": conditions(other_channel, TEST_SNRS, TEST_CHANNEL),
        },
        seed=seed,
    )


def _clips(
    sources: Mapping[str, Callable[[np.random.Generator], Samples]], split: str, seed: int
) -> Noises:
    noises = {}
    for kind, source in sources.items():
        names = [f"{kind}/{split}-{number}" for number in range(_CLIPS_PER_TYPE)]
        noises[kind] = [NoiseClip.from_audio(n, source(random_stream(seed, n))) for n in names]
    return noises
