"""What all the stages of a run share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path

import torch

from asrstruct.cluster.cache import Stages, digest
from asrstruct.corpora.corpus import Corpus
from asrstruct.data.feature_store import Change, FeatureStore
from asrstruct.data.manifest import Utterance
from asrstruct.data.splits import deal_folds
from asrstruct.experiment.run.sources.base import HypothesisSource
from asrstruct.frontend.base import FrontEnd
from asrstruct.frontend.derived import DerivedFrontEnd
from asrstruct.scorespace.evidence import Frames, Speaker
from asrstruct.scorespace.word_counts import WordCounts
from asrstruct.search.vocabulary import Vocabulary

FIXED_SEED = 0
"""Of folds and stored batches, so that runs with other seeds share GMMs and their lattices."""


class Workspace:
    """The corpus as named ``sets``: ``train``, ``dev``, all of ``test``, maybe ``clean``.

    With ``validation_folds``, the development set is the training set, and each group is scored
    by heads that were trained without its fold.
    """

    def __init__(
        self,
        corpus: Corpus,
        vocabulary: Vocabulary,
        source: HypothesisSource,
        stages: Stages,
        cache: Path,
        device: torch.device,
        seed: int,
        cross_fit: bool,
        validation_folds: dict[str, int] | None = None,
    ) -> None:
        self.corpus, self.vocabulary, self.source, self.stages = corpus, vocabulary, source, stages
        self.device, self.seed, self.cross_fit = device, seed, cross_fit
        self.validation_folds = validation_folds
        self.sets: dict[str, Sequence[Utterance]] = {
            "train": corpus.train,
            "dev": corpus.dev,
            "test": [utterance for part in corpus.test.values() for utterance in part],
        }
        if corpus.clean_train is not None:
            self.sets["clean"] = corpus.clean_train
        self._cache = cache
        self._stores: dict[tuple[str, FrontEnd, Change | None], FeatureStore] = {}
        self._known_speakers: dict[tuple, list[Speaker]] = {}

    @property
    def cleanest(self) -> str:
        """The set that models start flat on."""
        return "clean" if "clean" in self.sets else "train"

    @property
    def notes(self) -> list[str]:
        """What a user should know of the data."""
        return [*self.corpus.notes, *self.vocabulary.notes, *self.source.notes]

    def is_trained_on(self, name: str) -> bool:
        return name == "train" or (name == "dev" and self.validation_folds is not None)

    @cached_property
    def text(self) -> WordCounts:
        return WordCounts.of(self.vocabulary.encode(u.words) for u in self.sets["train"])

    @cached_property
    def text_by_group(self) -> dict[str, WordCounts]:
        sentences: dict[str, list[list[int]]] = {}
        for utterance in self.sets["train"]:
            sentences.setdefault(utterance.group, []).append(
                self.vocabulary.encode(utterance.words)
            )
        return {group: WordCounts.of(lines) for group, lines in sentences.items()}

    def _speakers(self, name: str) -> list[tuple[str, str | None]]:
        """Whom each utterance is adapted with, and the group that its front end must not know."""
        if name == "test":
            tests = self.corpus.test.items()
            return [(f"{part} {u.speaker}", None) for part, utterances in tests for u in utterances]
        unseen = self.cross_fit and self.is_trained_on(name)
        return [(u.speaker, u.group if unseen else None) for u in self.sets[name]]

    def frames(
        self, name: str, front_ends: Mapping[str, FrontEnd], rows: Sequence[int]
    ) -> Iterator[Frames]:
        """Those of some rows of a set, by model."""
        stores = {model: self.features(name, own) for model, own in front_ends.items()}
        return ({model: store[row] for model, store in stores.items()} for row in rows)

    def speakers(
        self, name: str, front_ends: Mapping[str, FrontEnd], rows: Sequence[int]
    ) -> list[Speaker]:
        """The speaker of each of these rows, with all that speaker's utterances in the set."""
        if (key := (name, *front_ends.items())) not in self._known_speakers:
            names, rows_of = self._speakers(name), dict[object, list[int]]()
            for row, (speaker, _) in enumerate(names):
                rows_of.setdefault(speaker, []).append(row)
            read = partial(self.frames, name, front_ends)
            found = {speaker: Speaker(partial(read, own), {}) for speaker, own in rows_of.items()}
            self._known_speakers[key] = [found[speaker] for speaker, _ in names]
        return [self._known_speakers[key][row] for row in rows]

    def features(
        self,
        name: str,
        config: FrontEnd,
        change: Change | None = None,
        also: Sequence[tuple[FrontEnd, Change | None]] = (),
    ) -> FeatureStore:
        """``also`` lists features of the audio that will be wanted later."""
        if (name, config, change) not in self._stores:
            utterances, cache = self.sets[name], self._cache / "features"
            sources = [self.features(name, s, change) for s in getattr(config, "sources", ())]
            make = partial(self.stages.make_timed, f"{config.label} features of {name}")
            if isinstance(config, DerivedFrontEnd):
                store = FeatureStore.of_stores(cache, config, sources, self._speakers(name), make)
            else:
                store = FeatureStore.of_audio(
                    cache, config, utterances, make, change, also, name == "test"
                )
            # Transforms count with the model, the tuning or the decoding that estimates them.
            times, is_derived = self.stages.times, isinstance(config, DerivedFrontEnd)
            times.count(cache / store.key, times.entry("features") if is_derived else "features")
            self._stores[name, config, change] = store
        return self._stores[name, config, change]

    def key(self, name: str, *configs: FrontEnd) -> str:
        """A digest of a set's features, transcripts and groups."""
        labels = [(u.id, u.words, u.group, u.clean, u.speaker) for u in self.sets[name]]
        return digest([self.features(name, config).key for config in configs], labels)

    def folds(self, count: int) -> dict[str, int]:
        """Deal the training groups into at most ``count`` folds; one without cross-fitting."""
        utterances = [*self.sets["train"], *self.sets.get("clean", ())]
        return deal_folds(utterances, count if self.cross_fit else 1, FIXED_SEED)
