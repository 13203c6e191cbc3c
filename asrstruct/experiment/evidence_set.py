"""One set's utterances as batches of evidence, with their lattices kept on disk."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import torch
from safetensors.torch import load_file

from asrstruct.data.batching import length_batches
from asrstruct.data.manifest import Utterance
from asrstruct.experiment.acoustic_stage import TrainedModel
from asrstruct.experiment.progress import progress
from asrstruct.experiment.stages import digest
from asrstruct.experiment.workspace import Workspace
from asrstruct.formats.model_folder import write_tensors
from asrstruct.heads.head import Head
from asrstruct.lattice.segment_lattice import SegmentLattice
from asrstruct.scorespace.evidence import Evidence
from asrstruct.scorespace.feature import Basis
from asrstruct.scorespace.gathering import gather_evidence
from asrstruct.search.settings import DecisionRule, Pruning

_BATCH_SEGMENTS = 1 << 25
_KNOWN = "known/"
_Tensors = dict[str, torch.Tensor]


@dataclass(frozen=True)
class Search:
    """Trained acoustic models, the base first, with their rules and the hypotheses to keep."""

    trained: Mapping[str, TrainedModel]
    rules: Mapping[str, DecisionRule]
    pruning: Pruning | None

    @property
    def basis(self) -> Basis:
        models = {name: trained.model for name, trained in self.trained.items()}
        return Basis(models, self.rules, next(iter(self.trained.values())).durations)

    def first(self, count: int) -> Search:
        """The search of the first models alone, which has the same hypotheses."""
        trained = dict(islice(self.trained.items(), count))
        return Search(trained, {name: self.rules[name] for name in trained}, self.pruning)

    @property
    def key(self) -> str:
        return digest({name: t.key for name, t in self.trained.items()}, self.rules, self.pruning)


@dataclass(frozen=True)
class EvidenceSet:
    """The ``train`` set's batches are cross-fitted and know their references; others are neither.

    Nothing stored is used for the ``changing`` models, whose networks are being trained.
    """

    work: Workspace
    name: str
    search: Search
    batches: list[list[int]]
    folders: Sequence[Path] = ()
    changing: Sequence[str] = ()

    @classmethod
    def of(
        cls, work: Workspace, name: str, search: Search, batch_frames: int = 10000
    ) -> EvidenceSet:
        basis = search.basis
        lengths = work.features(name, basis.models[basis.base].features).lengths
        most = max(_BATCH_SEGMENTS // (basis.durations.longest * basis.num_units), 1)
        batches = length_batches(lengths, min(batch_frames, most), work.seed)
        return cls(work, name, search, batches)

    @property
    def key(self) -> str:
        work, configs = self.work, [t.model.features for t in self.search.trained.values()]
        inputs = (work.key(self.name, *configs), work.vocabulary.lm_key, work.cross_fit)
        return digest(self.search.key, *inputs, self.batches)

    def utterances(self, batch: int) -> list[Utterance]:
        return [self.work.sets[self.name][row] for row in self.batches[batch]]

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Evidence]:
        return (self[batch] for batch in range(len(self)))

    def __getitem__(self, batch: int) -> Evidence:
        work, basis, utterances = self.work, self.search.basis, self.utterances(batch)
        features, stand_ins = {}, {}
        for name, trained in self.search.trained.items():
            values, lengths = work.features(self.name, trained.model.features).batch(
                self.batches[batch]
            )
            features[name] = values.to(work.device)
            if self.name == "train":
                stand_ins[name] = [trained.held_out[trained.folds[u.group]] for u in utterances]

        if self.folders:
            tensors: _Tensors = {}
            for folder in self.folders:
                tensors |= load_file(folder / f"{batch}.safetensors", str(work.device))
            known = {k.removeprefix(_KNOWN): v for k, v in tensors.items() if k.startswith(_KNOWN)}
            known = {k: v for k, v in known.items() if k.partition("/")[0] not in self.changing}
            lattice = SegmentLattice.from_tensors(tensors, basis.num_units)
            return Evidence(lattice, features, basis.models, stand_ins, known)
        lm, transcripts = work.vocabulary.lm, None
        if self.name == "train":
            transcripts = [work.vocabulary.encode(utterance.words) for utterance in utterances]
            lm = work.vocabulary.held_out_lm(utterances) if work.cross_fit else lm
        lengths, lm = lengths.to(work.device), lm.to(work.device)
        return gather_evidence(
            basis, self.search.pruning, features, lengths, lm, transcripts, stand_ins
        )

    def _with_stage(self, name: str, key: str, keep: Callable[[Evidence], _Tensors]) -> EvidenceSet:
        label = f"{'+'.join(self.search.trained)} {name} of {self.name}"

        @torch.no_grad()
        def build(folder: Path) -> None:
            with progress(label, len(self)) as advance:
                for batch, evidence in enumerate(self):
                    earlier = set(evidence.known) if self.folders else set()
                    tensors = keep(evidence)
                    new = {_KNOWN + k: v for k, v in evidence.known.items() if k not in earlier}
                    write_tensors(folder / f"{batch}.safetensors", tensors | new)
                    advance()

        folder = self.work.stages.run(label.replace(" ", "-"), key, build)
        return replace(self, folders=(*self.folders, folder))

    def stored(self, head: Head) -> EvidenceSet:
        """The same batches, with the lattices and what ``head`` reads from them computed once.

        Without pruning there is too much to store, so each batch is computed when it is needed.
        """
        if self.search.pruning is None:
            return self

        def lattice(evidence: Evidence) -> _Tensors:
            assert isinstance(evidence.space, SegmentLattice)
            return evidence.space.to_tensors()

        def scores(evidence: Evidence) -> _Tensors:
            head(evidence)
            return {}

        # A prior's spread matters to what is stored only if it is zero.
        settings = {
            name: {k: bool(v) if k.endswith("spread") else v for k, v in vars(feature).items()}
            for name, feature in head.features.items()
        }
        base = replace(self, search=self.search.first(1))
        lattices = replace(self, folders=base._with_stage("lattices", base.key, lattice).folders)
        return lattices._with_stage("scores", digest(self.key, settings), scores)
