"""The stage that trains a factorised TDNN with lattice-free MMI, at a third of the frame rate."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.gmm.baum_welch import BaumWelch, feature_moments
from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.gmm.phone_times import PhoneTimes, time_phones
from asrstruct.acoustic.hmm.tied_phones import TiedPhones
from asrstruct.acoustic.neural.hybrid import Hybrid
from asrstruct.acoustic.neural.lattice_free import denominator_graph
from asrstruct.cluster.cache import digest
from asrstruct.data.feature_store import Change
from asrstruct.experiment.acoustic.base import AcousticStage
from asrstruct.experiment.acoustic.tdnnf_settings import STEP, TdnnfSettings
from asrstruct.experiment.acoustic.tdnnf_training import ChunkLearner, Speech
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.frontend.base import FrontEnd
from asrstruct.frontend.derived import Stacked
from asrstruct.io.tensor_file import under, write_tensors
from asrstruct.training.loop import best_precision


class TdnnfStage(TdnnfSettings):
    def audio_features(
        self, work: Workspace, stages: Mapping[str, AcousticStage]
    ) -> list[tuple[FrontEnd, Change | None]]:
        used = super().audio_features(work, stages)
        used += stages[self.append].audio_features(work, stages) if self.append else []
        return [(config, change) for config, _ in used for change in self.copies.changes(work.seed)]

    def _phones(
        self, name: str, work: Workspace, start: TrainedModel
    ) -> tuple[str, TiedPhones, dict[int, PhoneTimes]]:
        """A key, the tied phones, and their times in each training utterance that was aligned."""
        gmm, pronunciations = start.model, start.pronunciations or work.vocabulary.pronunciations
        key = digest(
            start.key, work.key("train", gmm.front_end), self.tied_phones, self.min_phone_count
        )

        def build(folder: Path) -> None:
            assert isinstance(gmm, Gmm)
            assert start.mixtures is not None
            transcripts = [work.vocabulary.encode(u.words) for u in work.sets["train"]]
            store, total = work.features("train", gmm.front_end), work.stages.sums(f"{name} phones")
            passes = BaumWelch(start.mixtures, store, transcripts, total=total)
            times, seen = time_phones(passes, gmm.on_cpu(), pronunciations)
            inventory = TiedPhones.grow(
                pronunciations, seen, self.tied_phones, self.min_phone_count
            )
            (folder / "inventory.json").write_text(json.dumps(asdict(inventory)))
            parts = {
                f"{k}/{row}": torch.tensor(x)
                for row, timed in times.items()
                for k, x in vars(timed).items()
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
        sources += [earlier[self.append].model.front_end] if self.append else []
        phones_key, inventory, times = self._phones(name, work, start)
        folds, changes = work.folds(self.folds), self.copies.changes(work.seed)
        if len({folds[utterances[row].group] for row in times}) == 1:
            folds = dict.fromkeys(folds, 0)
        count = max(folds.values()) + 1
        # Cross-validation scores every fold, so each needs a network that has not seen it.
        networks = min(self.networks, count) if work.validation_folds is None else count
        data = work.key("train", *sources)
        key = digest(phones_key, data, self.recipe, folds, networks, changes, work.seed)

        phones, spoken = {}, defaultdict(list)
        counts = np.ones(inventory.num_pdfs)
        for row, timed in times.items():
            words = work.vocabulary.encode(utterances[row].words)
            units = timed.first_pdfs(inventory, words)
            phones[row] = (units, timed.edges / timed.edges[-1])
            np.add.at(counts, units, 1.0)
            np.add.at(counts, units + (units > 0), (np.diff(timed.edges) / STEP - 1).clip(min=0))
            for word, frames in zip(words, timed.word_frames(len(words)).tolist(), strict=True):
                spoken[word].append(frames / STEP)

        torch.manual_seed(work.seed)
        model = self._untrained(inventory, Stacked.of(sources, STEP), networks)
        moments = (torch.stack(feature_moments(work.features("train", one))) for one in sources)
        model.centre, model.deviation = (x.repeat(STEP) for x in torch.cat([*moments], 1))
        model.log_priors = torch.from_numpy(counts / counts.sum()).log().float()

        def fit(member: int, folder: Path) -> None:
            copies = [[work.features("train", s, change) for s in sources] for change in changes]
            sequences = (u for u, _ in phones.values())
            graph = denominator_graph(sequences, self.trigram_states, self.leak)
            held_out = {n for n in times if count > 1 and folds[utterances[n].group] == member}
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
            pronunciations=start.pronunciations,
            lexicon_counts=start.lexicon_counts,
            unseen=sorted(g for g in folds if folds[g] < networks) if networks < count else None,
        )
