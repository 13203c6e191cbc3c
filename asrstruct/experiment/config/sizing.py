"""The settings that suit a corpus: those of the ``librispeech`` recipe, scaled to its size."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

from omegaconf import OmegaConf

from asrstruct.corpora.corpus import Corpus
from asrstruct.experiment.config.catalogue import shipped
from asrstruct.experiment.config.composition import compose_config
from asrstruct.text.case import caseless

Settings = dict[str, Any]
"""Values by their dotted keys. A group's name has its option, or a list of them."""

_SMALL_HOURS, _SMALL_WORDS = 1.0, 1000
_LEAST_NETWORK_HOURS, _BIGRAM_GRAPH_HOURS, _NEURAL_LM_HOURS = 0.5, 100.0, 50.0
_TWO_NETWORKS_HOURS = 2.0  # below which one fold has too few words for a head to learn spellings
_TEXT_SAMPLE = 1e6  # the words of corpus.text in which its vocabulary is counted
_FEW_WORDS_BEAMS = {"space.first_pass.beam": 16.0, "space.first_pass.lattice_beam": 10.0}
REFERENCES = "space.first_pass.add_references"
# Where words are spelled by ear, a lattice seldom holds its transcript. A head would then learn to
# find the path that was added for it, and boosting would only raise paths that never win.
_WITHOUT_LEXICON = {
    REFERENCES: False,
    "criterion.mbr.boost": 0.0,
    "criterion.mbr.temperature": 1.5,
    "training.epochs": 8,
    "training.learning_rate": 0.2,
    "training.l2": 0.3,
}
_WITHOUT_AUDIO = {
    "acoustic.tdnnf.copies.speeds": [],
    **{f"acoustic.tdnnf.augmentation.{key}": 0 for key in ("warp", "tilt", "masked_filters")},
}


@dataclass(frozen=True)
class Task:
    """What the settings depend on. ``words`` is the size of the vocabulary."""

    hours: float
    words: int
    has_text: bool = True
    has_audio: bool = True
    has_lexicon: bool = True

    @classmethod
    def of(cls, corpus: Corpus) -> Task:
        assert corpus.train_hours is not None
        lexicon, text = corpus.lexicon, corpus.text

        def in_lexicon(words: Iterable[str]) -> set[str]:
            distinct = {caseless(word) for word in words if word[0] not in "<[!+"}
            return {word for word in distinct if lexicon is None or word in lexicon}

        words = {caseless(word) for utterance in corpus.train for word in utterance.words}
        count = len(words)
        if corpus.lm is not None:
            count = len(words | in_lexicon(corpus.lm.words))
        elif text is not None:
            more = in_lexicon(word for line in text.sentences(_TEXT_SAMPLE) for word in line)
            count = min(len(words | more), count + text.most_words)
        has = (text is not None, corpus.features is None, lexicon is not None)
        return cls(corpus.train_hours, count, *has)

    @property
    def has_few_words(self) -> bool:
        return self.words <= _SMALL_WORDS

    @property
    def is_small(self) -> bool:
        return self.has_few_words and self.hours < _SMALL_HOURS


LIBRISPEECH = Task(5.3, 18_838)
"""What the sizes in ``recipes/librispeech/recipe.yaml`` are for."""


class _Growth(NamedTuple):
    """A size goes with the hours to the power ``below`` or ``above`` those of ``LIBRISPEECH``."""

    below: float
    above: float
    step: int
    least: int
    most: float = math.inf

    def __call__(self, size: int, ratio: float) -> int:
        if (factor := ratio ** (self.below if ratio < 1 else self.above)) == 1:
            return size
        return int(min(max(self.step * round(size * factor / self.step), self.least), self.most))


_STATES, _GAUSSIANS = _Growth(3 / 4, 1 / 4, 50, 150), _Growth(1, 1 / 2, 100, 400)
_GROWTH = {
    "acoustic.triphone.model.tied_states": _STATES,
    "acoustic.triphone.model.total_gaussians": _GAUSSIANS,
    "acoustic.lda.tied_states": _STATES,
    "acoustic.lda.model.total_gaussians": _GAUSSIANS,
    "acoustic.tdnnf.tied_phones": _Growth(1 / 2, 1 / 4, 50, 100),
    "acoustic.tdnnf.width": _Growth(1 / 4, 1 / 4, 32, 128, 1536),
    "acoustic.tdnnf.rank": _Growth(1 / 4, 1 / 4, 16, 32, 160),
    "acoustic.tdnnf.output_rank": _Growth(1 / 4, 1 / 4, 32, 64, 256),
    "acoustic.tdnnf.layers": _Growth(1 / 8, 1 / 8, 1, 4, 16),
    "acoustic.tdnnf.epochs": _Growth(-1 / 4, -1 / 4, 1, 4),
    # Heads train on one fold, which need not grow as fast as the corpus.
    "acoustic.tdnnf.folds": _Growth(0, 1 / 2, 1, 2, 32),
}


def _flat(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in section.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _librispeech() -> tuple[Settings, Settings]:
    """What that recipe sets besides its corpus, and its whole configuration."""
    file = OmegaConf.load(shipped("recipes") / "librispeech/recipe.yaml")
    recipe = cast(dict[str, Any], OmegaConf.to_container(file))
    options = {k.rpartition("/")[2]: v for one in recipe.pop("defaults") for k, v in one.items()}
    del recipe["name"], recipe["corpus"]
    whole = dict(_flat(compose_config(["recipe=librispeech"])))
    return options | {key: whole[key] for key, _ in _flat(recipe)}, whole


def without(settings: Settings, *parts: str) -> Settings:
    """Less these keys, and all that lie under them."""
    starts = tuple(f"{part}." for part in parts)
    return {key: value for key, value in settings.items() if not f"{key}.".startswith(starts)}


def _without_option(settings: Settings, group: str, option: str) -> Settings:
    if option not in settings.get(group, ()):
        return settings
    others = [other for other in settings[group] if other != option]
    return without(settings, f"{group}.{option}") | {group: others}


def settings_for(task: Task) -> Settings:
    """What differs from the defaults.

    Sizes move in steps, at each doubling of the hours, so a little more speech changes none.
    """
    if task.is_small:
        return {}
    settings, whole = _librispeech()
    ratio = 2.0 ** round(math.log2(max(task.hours, 1e-3) / LIBRISPEECH.hours))
    for key, growth in _GROWTH.items():
        if whole[key] is not None and (size := growth(whole[key], ratio)) != whole[key]:
            settings[key] = size
    if task.has_few_words:
        settings |= _FEW_WORDS_BEAMS
    if task.hours >= _BIGRAM_GRAPH_HOURS:
        settings["grammar.first_pass_order"] = 2
    if not task.has_audio:
        settings |= _WITHOUT_AUDIO
    if not task.has_text and task.hours < _NEURAL_LM_HOURS:
        settings = _without_option(settings, "scorespace", "neural_lm")
    if task.hours < _LEAST_NETWORK_HOURS:
        settings = _without_option(settings, "acoustic", "tdnnf")
        settings = without(settings, "acoustic.sat.heads", "scorespace", "combinations", "votes")
    if not (task.has_lexicon or task.has_few_words):
        features = settings.get("scorespace", ["likelihood", "bias"])
        settings = without(settings, "combinations", "votes") | _WITHOUT_LEXICON
        settings["scorespace"] = [*features, "new_words", "spelling"]
        if _LEAST_NETWORK_HOURS <= task.hours < _TWO_NETWORKS_HOURS:
            settings["acoustic.tdnnf.networks"] = 2
    return settings
