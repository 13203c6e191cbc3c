"""What all the stages of a run share."""

from __future__ import annotations

import random
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import torch

from asrstruct.data.feature_store import FeatureStore
from asrstruct.data.features import FeatureConfig
from asrstruct.data.manifest import Corpus, Utterance
from asrstruct.experiment.progress import progress
from asrstruct.experiment.stages import Stages, digest
from asrstruct.experiment.vocabulary import Vocabulary


class Workspace:
    """The corpus as named ``sets``: ``train``, ``dev``, all of ``test``, maybe ``clean``."""

    def __init__(
        self,
        corpus: Corpus,
        vocabulary: Vocabulary,
        cache: Path,
        device: torch.device,
        seed: int,
        cross_fit: bool,
    ) -> None:
        self.corpus, self.vocabulary, self.stages = corpus, vocabulary, Stages(cache)
        self.device, self.seed, self.cross_fit = device, seed, cross_fit
        self.sets: dict[str, Sequence[Utterance]] = {
            "train": corpus.train,
            "dev": corpus.dev,
            "test": [utterance for part in corpus.test.values() for utterance in part],
        }
        if corpus.clean_train is not None:
            self.sets["clean"] = corpus.clean_train
        self._cache = cache
        self._stores: dict[tuple[str, FeatureConfig], FeatureStore] = {}

    def features(self, name: str, config: FeatureConfig) -> FeatureStore:
        if (name, config) not in self._stores:
            utterances = self.sets[name]
            with progress(f"{config.kind} features of {name}", len(utterances)) as advance:
                store = FeatureStore(self._cache / "features", config, utterances, advance)
            self._stores[name, config] = store
        return self._stores[name, config]

    def key(self, name: str, *configs: FeatureConfig) -> str:
        """A digest of a set's features, transcripts and groups."""
        labels = [(u.id, u.words, u.group, u.clean) for u in self.sets[name]]
        return digest([self.features(name, config).key for config in configs], labels)

    def folds(self, count: int) -> dict[str, int]:
        """Deal the training groups into at most ``count`` folds of about equal size."""
        sizes = Counter(u.group for u in [*self.sets["train"], *self.sets.get("clean", ())])
        groups = sorted(sizes)
        random.Random(self.seed).shuffle(groups)
        filled, folds = [0] * (count if self.cross_fit else 1), {}
        for group in sorted(groups, key=lambda group: -sizes[group]):
            folds[group] = filled.index(min(filled))
            filled[folds[group]] += sizes[group]
        return folds
