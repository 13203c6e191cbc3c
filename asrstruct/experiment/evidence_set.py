"""One set's utterances as batches of evidence, with their lattices kept on disk."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path

import numpy as np
from safetensors.torch import load_file

from asrstruct.criteria.criterion import Criterion
from asrstruct.data.batching import length_batches
from asrstruct.data.manifest import Utterance
from asrstruct.data.sharding import Tensors
from asrstruct.evaluation.scoring import Heard
from asrstruct.experiment.acoustic_stage import TrainedModel
from asrstruct.experiment.hypothesis_source import HypothesisSource
from asrstruct.experiment.stages import digest
from asrstruct.experiment.workspace import FIXED_SEED, Workspace
from asrstruct.formats.tensor_file import under
from asrstruct.heads.head import Head
from asrstruct.lattice.exact_costs import error_marks
from asrstruct.lattice.pruning import as_lattice
from asrstruct.lattice.segment_lattice import SegmentLattice
from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.feature import Basis
from asrstruct.scorespace.word_counts import WordCounts
from asrstruct.search.settings import DecisionRule
from asrstruct.segmental.space import HypothesisSpace

_KNOWN = "known/"


@dataclass(frozen=True)
class Search:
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

    def is_unseen(self, group: str) -> bool:
        """Whether every model has a stand-in that has not seen this training group."""
        return all(own.unseen is None or group in own.unseen for own in self.trained.values())

    def first(self, count: int) -> Search:
        """The search of the first models alone."""
        trained = dict(islice(self.trained.items(), count))
        return replace(self, trained=trained, rules={name: self.rules[name] for name in trained})

    def serves(self, other: Search) -> bool:
        """Whether the other has the first of these models, and these very lattices."""
        edges = np.asarray(self.basis.edges), np.asarray(other.basis.edges)
        return self.first(len(other.trained)).key == other.key and np.array_equal(*edges)

    @property
    def key(self) -> str:
        own = [self.source.key] if self.source else []
        return digest({name: t.key for name, t in self.trained.items()}, self.rules, *own)


@dataclass(frozen=True)
class EvidenceSet:
    """Batches that were trained on are cross-fitted, and the ``train`` set's know their references.

    ``batches`` holds each one's rows of the set, by the number that it is stored under. Nothing
    stored is used for the ``changing`` models, whose networks are being trained. In a set
    that is ``split``, batch number n is part n % ``parts`` of a step of training.
    """

    work: Workspace
    name: str
    search: Search
    batches: list[tuple[int, list[int]]]
    folders: Sequence[Path] = ()
    changing: Sequence[str] = ()
    parts: int = 1
    with_references: bool = True

    @classmethod
    def of(
        cls, work: Workspace, name: str, search: Search, batch_frames: int = 10000
    ) -> EvidenceSet:
        """No batch mixes the folds of cross-validation, or holds speech that a model has seen."""
        lengths = work.features(name, search.base.model.features).lengths
        most = (search.source or work.source).batch_frames(search.base, batch_frames)
        folds = work.validation_folds if work.is_trained_on(name) else None
        parts: dict[int, list[int]] = {}
        for row, utterance in enumerate(work.sets[name]):
            if name != "train" or search.is_unseen(utterance.group):
                parts.setdefault(folds[utterance.group] if folds else 0, []).append(row)
        batches = [
            [rows[index] for index in batch]
            for rows in parts.values()
            for batch in length_batches([lengths[row] for row in rows], most, FIXED_SEED)
        ]
        return cls(work, name, search, list(enumerate(batches)))

    @property
    def source(self) -> HypothesisSource:
        return self.search.source or self.work.source

    def split(self, parts: int) -> EvidenceSet:
        """Each batch dealt out among so many ranks, of which some may get nothing."""
        batches = [
            (number * parts + part, rows[part::parts])
            for number, rows in self.batches
            for part in range(min(parts, len(rows)))
        ]
        return replace(self, batches=batches, parts=parts)

    @cached_property
    def steps(self) -> list[list[int]]:
        """For each batch as it was before any ``split``, the positions of its parts."""
        steps: dict[int, list[int]] = {}
        for position, (number, _) in enumerate(self.batches):
            steps.setdefault(number // self.parts, []).append(position)
        return [*steps.values()]

    def fold(self, fold: int, inside: bool) -> EvidenceSet:
        """The batches in a fold of cross-validation, or those outside it."""
        folds, utterances = self.work.validation_folds or {}, self.work.sets[self.name]
        kept = [b for b in self.batches if (folds[utterances[b[1][0]].group] == fold) == inside]
        return replace(self, batches=kept)

    @property
    def key(self) -> str:
        work, configs = self.work, [t.model.features for t in self.search.trained.values()]
        inputs = (work.key(self.name, *configs), self.source.key, work.cross_fit)
        return digest(
            self.search.key,
            *inputs,
            work.is_trained_on(self.name),
            self.batches,
            *[False] * (not self.with_references),
        )

    def rows(self, batch: int) -> list[int]:
        return self.batches[batch][1]

    def utterances(self, batch: int) -> list[Utterance]:
        return [self.work.sets[self.name][row] for row in self.rows(batch)]

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Evidence]:
        return (self[batch] for batch in range(len(self)))

    def __getitem__(self, batch: int) -> Evidence:
        work, basis, utterances = self.work, self.search.basis, self.utterances(batch)
        features, stand_ins, is_trained_on = {}, {}, work.is_trained_on(self.name)
        for name, trained in reversed([*self.search.trained.items()]):  # leaves the base's lengths
            values, lengths = work.features(self.name, trained.model.features).batch(
                self.rows(batch)
            )
            features[name] = values.to(work.device)
            if is_trained_on:
                stand_ins[name] = [trained.held_out[trained.folds[u.group]] for u in utterances]

        held_out = is_trained_on and work.cross_fit
        if self.folders:
            tensors: Tensors = {}
            for folder in self.folders:
                tensors |= load_file(folder / self.file(batch), str(work.device))
            known = under(_KNOWN, tensors)
            known = {k: v for k, v in known.items() if k.partition("/")[0] not in self.changing}
            lattice = SegmentLattice.from_tensors(tensors, basis.num_units)
            evidence = Evidence(lattice, features, basis.models, stand_ins, known)
        else:
            transcripts = None
            if self.name == "train" and self.with_references:
                transcripts = [work.vocabulary.encode(utterance.words) for utterance in utterances]
            hypotheses = self.source.hypotheses(self.search.base, utterances, held_out)
            lengths = lengths.to(work.device)
            evidence = hypotheses.gather(basis, features, lengths, transcripts, stand_ins)
        evidence.space = replace(evidence.space, spellings=work.vocabulary.phones)
        evidence.unseen_text = [work.text_by_group[u.group] for u in utterances if held_out]
        evidence.groups = [u.group for u in utterances if held_out]
        return evidence

    def heard(self, space: HypothesisSpace) -> list[list[Heard]]:
        """The best words of each utterance of a batch."""
        words, rate = self.work.vocabulary.words, self.search.base.model.features.frame_rate
        return [
            [Heard(words[word], start / rate, end / rate) for word, start, end in path or ()]
            for path in space.best_words()
        ]

    def file(self, batch: int) -> str:
        return f"{self.batches[batch][0]}.safetensors"

    def _get_ready(self) -> None:
        """Build once, in this process, what every shard will need."""
        for trained in self.search.trained.values():
            self.work.features(self.name, trained.model.features)
        if not self.folders:
            held_out = self.work.is_trained_on(self.name) and self.work.cross_fit
            self.source.get_ready(self.search.base, held_out)

    def fill(self, label: str, compute: Callable[[int], Tensors], folder: Path) -> None:
        """Write ``compute(batch)`` to each batch's ``file``. Each is a shard."""
        self._get_ready()
        self.work.stages.fill(label, [folder / self.file(b) for b in range(len(self))], compute)

    def map(self, label: str, compute: Callable[[int], Tensors]) -> Iterator[Tensors]:
        """As ``Stages.map``, with a shard for each batch."""
        self._get_ready()
        return self.work.stages.map(label, len(self), compute)

    def _with_stage(self, name: str, key: str, keep: Callable[[Evidence], Tensors]) -> EvidenceSet:
        label = f"{'+'.join(self.search.trained)} {name} of {self.name}"

        def compute(batch: int) -> Tensors:
            evidence = self[batch]
            earlier = set(evidence.known) if self.folders else set()
            tensors = keep(evidence)
            return tensors | {_KNOWN + k: v for k, v in evidence.known.items() if k not in earlier}

        build = partial(self.fill, label, compute)
        folder = self.work.stages.run(label.replace(" ", "-"), key, build)
        return replace(self, folders=(*self.folders, folder))

    def stored(self, head: Head, criterion: Criterion | None = None) -> EvidenceSet:
        """The same batches, with the lattices and what ``head`` reads from them computed once.

        So are their error marks, if ``criterion`` needs them. Dense spaces are too large to store,
        so each of their batches is computed when it is needed.
        """
        if self.source.is_dense:
            return self
        first = self.search.first(1)
        base = replace(self, search=first) if self.search.serves(first) else self

        def lattices(evidence: Evidence) -> Tensors:
            evidence.likelihoods(first.basis.base)  # while the emissions are at hand
            return as_lattice(evidence.space).to_tensors()

        base = base._with_stage("lattices", base.key, lattices)

        def scores(evidence: Evidence) -> Tensors:
            head(evidence)
            return {}

        # A prior's spread matters to what is stored only if it is zero.
        settings = {
            name: {k: bool(v) if k.endswith("spread") else v for k, v in vars(feature).items()}
            for name, feature in head.features.items()
        }
        if head.history > 1 or head.stored_settings is not None:
            settings["head"] = {"history": head.history, "own": head.stored_settings}
        scored = replace(self, folders=base.folders)
        scored = scored._with_stage("scores", digest(self.key, settings), scores)
        if criterion is None or (level := criterion.exact_level) is None or head.splits_lattice:
            return scored

        def marks(evidence: Evidence) -> Tensors:
            error_marks(lattice := as_lattice(evidence.space), level, criterion.marking_budget)
            return lattice.marks

        key = digest(base.key, level, criterion.marking_budget, self.work.vocabulary.spellings)
        marked = base._with_stage("error marks", key, marks)
        return replace(scored, folders=(*scored.folders, marked.folders[-1]))
