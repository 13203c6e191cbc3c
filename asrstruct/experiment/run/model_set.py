"""The acoustic models that one system scores with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from asrstruct.cluster.cache import digest
from asrstruct.experiment.run.sources.base import HypothesisSource
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.scorespace.base import Basis
from asrstruct.scorespace.word_counts import WordCounts
from asrstruct.search.open_vocabulary import NewWordCosts
from asrstruct.search.settings import DecisionRule


@dataclass(frozen=True)
class ModelSet:
    """Trained acoustic models, the base first, with their rules and the training text.

    ``source`` takes the place of the run's.
    """

    trained: Mapping[str, TrainedModel]
    rules: Mapping[str, DecisionRule]
    text: WordCounts
    source: HypothesisSource | None = None

    @property
    def base(self) -> TrainedModel:
        return next(iter(self.trained.values()))

    @property
    def basis(self) -> Basis:
        models = {name: trained.model for name, trained in self.trained.items()}
        return Basis(models, self.rules, self.base.durations, self.base.ties, self.text)

    @property
    def costs(self) -> NewWordCosts | None:
        """Those of new words, if the vocabulary is open."""
        return self.base.first_pass.costs if self.base.first_pass else None

    def with_costs(self, costs: NewWordCosts) -> ModelSet:
        assert self.base.first_pass is not None
        base = replace(self.base, first_pass=self.base.first_pass.changed(costs=costs))
        return replace(self, trained={**self.trained, next(iter(self.trained)): base})

    def is_unseen(self, group: str) -> bool:
        """Whether every model has a held-out one that has not seen this training group."""
        return all(m.unseen is None or group in m.unseen for m in self.trained.values())

    def first(self, count: int) -> ModelSet:
        """The first models alone."""
        trained = dict(islice(self.trained.items(), count))
        return replace(self, trained=trained, rules={name: self.rules[name] for name in trained})

    def serves(self, other: ModelSet) -> bool:
        """Whether the other has the first of these models, and these very lattices."""
        edges = np.asarray(self.basis.edges), np.asarray(other.basis.edges)
        return self.first(len(other.trained)).key == other.key and np.array_equal(*edges)

    @property
    def key(self) -> str:
        source = [self.source.key] if self.source else []
        costs = [self.costs] if self.costs else []
        return digest(
            {name: t.key for name, t in self.trained.items()}, self.rules, *source, *costs
        )
