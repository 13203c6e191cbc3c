"""One set's utterances as batches of evidence, with their lattices kept on disk."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import torch
from safetensors.torch import load_file

from asrstruct.acoustic.model import held_out_emissions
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
    folder: Path | None = None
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
        features, emitters = {}, {}
        for name, trained in self.search.trained.items():
            values, lengths = work.features(self.name, trained.model.features).batch(
                self.batches[batch]
            )
            features[name] = values.to(work.device)
            if self.name == "train":
                folds = [trained.folds[utterance.group] for utterance in utterances]
                emitters[name] = partial(held_out_emissions, trained.held_out, folds)

        if self.folder is not None:
            tensors = load_file(self.folder / f"{batch}.safetensors", str(work.device))
            known = {k.removeprefix(_KNOWN): v for k, v in tensors.items() if k.startswith(_KNOWN)}
            known = {k: v for k, v in known.items() if k.partition("/")[0] not in self.changing}
            lattice = SegmentLattice.from_tensors(tensors, basis.num_units)
            return Evidence(lattice, features, basis.models, emitters, known)
        lm, transcripts = work.vocabulary.lm, None
        if self.name == "train":
            transcripts = [work.vocabulary.encode(utterance.words) for utterance in utterances]
            lm = work.vocabulary.held_out_lm(utterances) if work.cross_fit else lm
        lengths, lm = lengths.to(work.device), lm.to(work.device)
        return gather_evidence(
            basis, self.search.pruning, features, lengths, lm, transcripts, emitters
        )

    def stored(self, head: Head) -> EvidenceSet:
        """The same batches, with the lattices and what ``head`` reads from them computed once.

        Without pruning there is too much to store, so each batch is computed when it is needed.
        """
        if self.search.pruning is None:
            return self
        label = f"{'+'.join(self.search.trained)} segments of {self.name}"

        @torch.no_grad()
        def build(folder: Path) -> None:
            with progress(label, len(self)) as advance:
                for batch, evidence in enumerate(self):
                    head(evidence)
                    assert isinstance(evidence.space, SegmentLattice)
                    known = {_KNOWN + name: tensor for name, tensor in evidence.known.items()}
                    write_tensors(
                        folder / f"{batch}.safetensors", evidence.space.to_tensors() | known
                    )
                    advance()

        # The spreads of a prior do not change what is stored.
        settings = {
            name: {key: value for key, value in vars(feature).items() if not key.endswith("spread")}
            for name, feature in head.features.items()
        }
        key = digest(self.key, settings)
        return replace(self, folder=self.work.stages.run(label.replace(" ", "-"), key, build))
