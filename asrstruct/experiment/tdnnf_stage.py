"""The stage that trains a factorised TDNN with lattice-free MMI, at a third of the frame rate."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import ClassVar

import numpy as np
import torch
from safetensors.torch import load_file

from asrstruct.acoustic.augmentation import Augmentation
from asrstruct.acoustic.baum_welch import BaumWelch, feature_moments
from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.gmm import Gmm
from asrstruct.acoustic.hybrid import Hybrid
from asrstruct.acoustic.lattice_free import denominator_graph
from asrstruct.acoustic.phone_times import PhoneTimes, time_phones
from asrstruct.acoustic.tied_phones import TiedPhones
from asrstruct.data.derived import Stacked
from asrstruct.data.feature_store import Change
from asrstruct.data.front_end import FrontEnd
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic_stage import (
    AcousticStage,
    FollowingStage,
    TrainedModel,
    require_positive,
)
from asrstruct.experiment.chunk_training import STEP, ChunkLearner, Speech
from asrstruct.experiment.fitting import PRECISIONS, best_precision
from asrstruct.experiment.hybrid_stage import Copies
from asrstruct.experiment.stages import digest
from asrstruct.experiment.two_pass_stages import PlainGmm, SatStage
from asrstruct.experiment.workspace import Workspace
from asrstruct.formats.tensor_file import under, write_tensors


@dataclass(frozen=True)
class TdnnfStage(FollowingStage):
    """The keys of ``conf/acoustic/tdnnf.yaml``, which explains them."""

    has_network: ClassVar[bool] = True
    aligns: ClassVar[bool] = False
    frame_step: ClassVar[int] = STEP
    append: str | None
    tied_phones: int
    min_phone_count: int
    networks: int
    held_out_share: float
    width: int
    rank: int
    layers: int
    output_rank: int
    dropout: float
    epochs: int
    chunk_frames: int
    batch_chunks: int
    learning_rate: float
    weight_decay: float
    precision: str
    tolerance: float
    cross_entropy: float
    trigram_states: int
    leak: float
    append_dropout: float
    append_mixing: float
    augmentation: Augmentation
    copies: Copies

    @property
    def needs(self) -> dict[str, str]:
        return super().needs | ({"append": self.append} if self.append else {})

    def is_cross_word(self, stages: Mapping[str, AcousticStage]) -> bool:
        return False

    def check(self, name: str, stages: Mapping[str, AcousticStage]) -> None:
        super().check(name, stages)
        key, sizes = f"acoustic.{name}", ("width", "rank", "layers", "output_rank", "networks")
        require_positive(key, self, *sizes, "tied_phones", "min_phone_count", "held_out_share")
        require_positive(key, self, "epochs", "chunk_frames", "batch_chunks", "learning_rate")
        require_positive(key, self, "tolerance", "leak")
        shares = ("dropout", "weight_decay", "cross_entropy", "append_dropout", "append_mixing")
        for setting in (*shares, "held_out_share"):
            if not 0 <= getattr(self, setting) <= 1:
                raise InputError(f"{key}.{setting} must lie between 0 and 1")
        if self.networks > self.folds or self.trigram_states < 0:
            raise InputError(f"{key}: networks cannot exceed folds, nor trigram_states be negative")
        if self.precision not in ("auto", *PRECISIONS):
            raise InputError(f"{key}.precision must be one of auto, {', '.join(PRECISIONS)}")
        for setting, other in self.needs.items():
            if not isinstance(stages[other], PlainGmm | SatStage):
                raise InputError(f"{key}.{setting}: {other} is neither a plain GMM nor sat")
        self.augmentation.check(key, self.features.kind)

    def audio_features(
        self, work: Workspace, stages: Mapping[str, AcousticStage]
    ) -> list[tuple[FrontEnd, Change | None]]:
        own = super().audio_features(work, stages)
        own += stages[self.append].audio_features(work, stages) if self.append else []
        return [(config, change) for config, _ in own for change in self.copies.changes(work.seed)]

    def _phones(
        self, name: str, work: Workspace, start: TrainedModel
    ) -> tuple[str, TiedPhones, dict[int, PhoneTimes]]:
        """A key, the tied phones, and their times in each training utterance that was aligned."""
        gmm, spellings = start.model, start.spellings or work.vocabulary.spellings
        key = digest(
            start.key, work.key("train", gmm.features), self.tied_phones, self.min_phone_count
        )

        def build(folder: Path) -> None:
            assert isinstance(gmm, Gmm)
            assert start.mixtures is not None
            transcripts = [work.vocabulary.encode(u.words) for u in work.sets["train"]]
            store, total = work.features("train", gmm.features), work.stages.sums(f"{name} phones")
            passes = BaumWelch(start.mixtures, store, transcripts, total=total)
            times, seen = time_phones(passes, gmm.on_cpu(), spellings)
            inventory = TiedPhones.grow(spellings, seen, self.tied_phones, self.min_phone_count)
            (folder / "inventory.json").write_text(json.dumps(asdict(inventory)))
            parts = {
                f"{k}/{row}": torch.tensor(x)
                for row, own in times.items()
                for k, x in vars(own).items()
            }
            write_tensors(folder / "times.safetensors", parts)

        folder = work.stages.run(f"{name}-phones", key, build)
        parts = load_file(folder / "times.safetensors")
        times = {
            int(row): PhoneTimes(edges.numpy(), parts[f"places/{row}"].numpy())
            for row, edges in under("edges/", parts).items()
        }
        inventory = TiedPhones(**json.loads((folder / "inventory.json").read_text()))
        return key, inventory, dict(sorted(times.items()))

    def _untrained(self, inventory: TiedPhones, features: Stacked, networks: int) -> Hybrid:
        shape = {"network": "tdnnf", "rank": self.rank, "bottleneck": self.output_rank}
        return Hybrid(inventory, features, self.width, self.layers, 0.0, networks, **shape)

    def train(
        self, name: str, work: Workspace, earlier: Mapping[str, TrainedModel]
    ) -> TrainedModel:
        start, utterances = earlier[self.alignments], work.sets["train"]
        sources: list[FrontEnd] = [self.features.at(work.corpus.sample_rate)]
        sources += [earlier[self.append].model.features] if self.append else []
        phones_key, inventory, times = self._phones(name, work, start)
        folds, changes = work.folds(self.folds), self.copies.changes(work.seed)
        if len({folds[utterances[row].group] for row in times}) == 1:
            folds = dict.fromkeys(folds, 0)
        count = max(folds.values()) + 1
        # Cross-validation scores every fold, so each needs a network that has not heard it.
        networks = min(self.networks, count) if work.validation_folds is None else count
        key = digest(
            phones_key,
            work.key("train", *sources),
            self.recipe,
            folds,
            networks,
            changes,
            work.seed,
        )

        phones, spoken = {}, defaultdict(list)
        counts = np.ones(inventory.num_pdfs)
        for row, own in times.items():
            words = work.vocabulary.encode(utterances[row].words)
            units = own.first_pdfs(inventory, words)
            phones[row] = (units, own.edges / own.edges[-1])
            np.add.at(counts, units, 1.0)
            np.add.at(counts, units + (units > 0), (np.diff(own.edges) / STEP - 1).clip(min=0))
            for word, frames in zip(words, own.word_frames(len(words)).tolist(), strict=True):
                spoken[word].append(frames / STEP)

        torch.manual_seed(work.seed)
        model = self._untrained(inventory, Stacked.of(sources, STEP), networks)
        moments = (torch.stack(feature_moments(work.features("train", own))) for own in sources)
        model.centre, model.deviation = (x.repeat(STEP) for x in torch.cat([*moments], 1))
        model.log_priors = torch.from_numpy(counts / counts.sum()).log().float()

        def fit(member: int, folder: Path) -> None:
            copies = [
                [work.features("train", own, change) for own in sources] for change in changes
            ]
            graph = denominator_graph(
                (u for u, _ in phones.values()), self.trigram_states, self.leak
            )
            held_out = {
                row for row in times if count > 1 and folds[utterances[row].group] == member
            }
            model.network(member).last.bias.data.copy_(model.log_priors)
            speech = Speech(copies, phones, graph)
            module = ChunkLearner(model.to(work.device), member, self, speech, held_out, work.seed)
            precision = best_precision(work.device) if self.precision == "auto" else self.precision
            label = f"{name} network {member + 1} of {networks}"
            module.train().run(label, work.device, work.stages.scratch("checkpoint"), precision)
            (folder / "losses.json").write_text(json.dumps([t["loss"] for t in module.totals]))
            write_tensors(folder / "network.safetensors", module.state_dict())

        snapshots = self._untrained(inventory, Stacked.of(sources, STEP), networks).networks
        for member in range(networks):
            folder = work.stages.run(f"{name}{member + 1}", key, partial(fit, member))
            tensors = load_file(folder / "network.safetensors")
            model.networks[member].load_state_dict(under("network.", tensors))
            snapshots[member].load_state_dict(under("snapshot.", tensors))
        for module in (model, snapshots):
            module.to(work.device).eval().requires_grad_(False)
        held_out = [
            model.of(snapshots, [m]).eval() if m < networks and count > 1 else model
            for m in range(count)
        ]
        return TrainedModel(
            key,
            model,
            [*held_out],
            folds,
            Durations.estimate(inventory, spoken),
            None,
            [u.id for row, u in enumerate(utterances) if row not in times],
            self.scale,
            spellings=start.spellings,
            lexicon_counts=start.lexicon_counts,
            unseen=sorted(g for g in folds if folds[g] < networks) if networks < count else None,
        )
