"""Training one factorised TDNN with lattice-free MMI, on chunks from anywhere in the utterances."""

from __future__ import annotations

import copy
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.acoustic.neural.hybrid import Hybrid
from asrstruct.acoustic.neural.lattice_free import Numerators, lattice_free_mmi
from asrstruct.acoustic.neural.networks import Factorised
from asrstruct.cluster.ranks import RankInfo
from asrstruct.data.feature_store import FeatureStore
from asrstruct.experiment.acoustic.tdnnf_settings import STEP, TdnnfSettings
from asrstruct.kernels.structures import UnitGraph
from asrstruct.kernels.transfers import moved, pinned
from asrstruct.training.gradient_descent import Counts, Descent
from asrstruct.training.muon import Muon

_logger = logging.getLogger(__name__)
_MMI_SCALE = 0.5  # of the logits in MMI; the cross-entropy takes them as they are


@dataclass(frozen=True)
class Speech:
    """The training set. Each of ``copies`` holds a store for each source of the front end.

    ``phones`` gives each aligned row its first pdfs, and their edges as shares of its length.
    """

    copies: Sequence[Sequence[FeatureStore]]
    phones: Mapping[int, tuple[NDArray, NDArray]]
    graph: UnitGraph


class ChunkLearner(Descent):
    """The rows that are ``held_out`` join in for the last epochs, with twice the others' weight.

    ``snapshot`` is the network as it was before those.
    """

    def __init__(
        self,
        model: Hybrid,
        member: int,
        stage: TdnnfSettings,
        speech: Speech,
        held_out: set[int],
        seed: int,
    ) -> None:
        lengths = {row: speech.copies[0][0].lengths[row] for row in speech.phones}
        counts = {row: max(round(n / (STEP * stage.chunk_frames)), 1) for row, n in lengths.items()}
        slots = np.array([(row, k, count) for row, count in counts.items() for k in range(count)])
        super().__init__(stage.epochs, -(-len(slots) // stage.batch_chunks), seed + member)
        network = model.network(member)
        assert isinstance(network, Factorised)
        self.network, self.snapshot = network, copy.deepcopy(network).requires_grad_(False)
        self._model, self._stage, self._speech = (model,), stage, speech
        late = np.isin(slots[:, 0], [*held_out])
        self._slots = (slots[~late], np.concatenate([slots, slots[late]]))
        self._early = max(round(stage.epochs * stage.held_out_share), 1)
        self._dealt = (0, slots)

    def _chunks(self, epoch: int, batch: int) -> NDArray:
        """(chunks, 3): the row, which of its equal parts the chunk lies near, and their number."""
        size = self._stage.batch_chunks
        if self._dealt[0] != epoch:
            slots = np.random.default_rng([self._seed, epoch]).permutation(
                self._slots[epoch > self._early]
            )
            self._dealt = (epoch, np.resize(slots, (self.steps * size, 3)))
        return self._dealt[1][batch * size : (batch + 1) * size]

    def batch_size(self, batch: int) -> int:
        return self._stage.batch_chunks

    def read(
        self, epoch: int, batch: int, generator: torch.Generator
    ) -> tuple[Tensor, list[int], list[tuple[NDArray, NDArray]]]:
        """Features with their context, lengths in the network's frames, and timed phones.

        Each chunk has its own copy, tempo and start, so it meets the frames in any of their phases.
        """
        stage, speech, chunks, drawn = self._stage, self._speech, self._chunks(epoch, batch), []
        for (row, part, parts), (which, tempo, shift) in zip(
            chunks.tolist(), torch.rand(len(chunks), 3, generator=generator).tolist(), strict=True
        ):
            stores = speech.copies[int(which * len(speech.copies))]
            stores = stores if stores[0].lengths[row] else speech.copies[0]
            step = STEP * (1 + stage.augmentation.tempo * (2 * tempo - 1))
            total = stores[0].lengths[row]
            length = min(max(round(total / step), 1), stage.chunk_frames)
            start = total * (part + shift) / parts - length * step / 2
            start = min(max(start, 0), max(total - length * step, 0)) + shift * 1e3 % 1 * 2 - 1
            drawn.append((row, stores, step, total, length, start))
        lengths = [length for *_, length, _ in drawn]
        offsets = np.arange(-STEP * stage.layers, STEP * (max(lengths) + stage.layers)) + 0.5
        features, phones = [], []
        for row, stores, step, total, _, start in drawn:
            times = np.floor(start + offsets * step / STEP).astype(np.int64)
            features.append(torch.cat([store.frames_at(row, times) for store in stores], 1))
            units, edges = speech.phones[row]
            phones.append((units, (edges * total - start) / step))
        return pinned(torch.stack(features), self.device), lengths, phones

    def _augmented(self, features: Tensor) -> Tensor:
        """(frames, batch, STEP * dim), standardised."""
        stage, model, (batch, frames, dim) = self._stage, self._model[0], features.shape
        values = (features - model.centre[:dim]) / model.deviation[:dim]
        base = self._speech.copies[0][0].config.dim
        if base < dim:
            added = dim - base
            mixing = torch.randn(batch, added, added) * stage.append_mixing / added**0.5
            kept = torch.rand(batch, 1, 1) >= stage.append_dropout
            mixing = (mixing + torch.eye(added)) * kept
            values[..., base:] = values[..., base:] @ moved(mixing, self.device).to(values)
        unused = (values.new_full((batch,), frames), values.new_zeros(batch, frames))
        changes = replace(stage.augmentation, tempo=0.0)
        values = changes(values, *unused, stage.features.num_filters, base)[0]
        return values.view(batch, -1, STEP * dim).transpose(0, 1)

    def loss(self, epoch: int, batch: int, rank_info: RankInfo) -> tuple[Tensor, Counts]:
        stage, network = self._stage, self.network
        features, lengths, phones = self.inputs
        with torch.autocast(self.device.type, enabled=False):
            inputs = self._augmented(moved(features, self.device))
        # Dropout rises to its most at half way, and then falls.
        progress = (epoch - 0.5) / self.epochs
        spread = 2 * stage.dropout * min(2 * progress, 2 - 2 * progress)
        gains = 1 + spread * (2 * torch.rand(stage.layers, len(lengths), stage.width) - 1)
        rows = rank_info.share(len(lengths))
        if not lengths[rows]:
            return inputs.new_zeros(()), {}
        hidden = network.within(inputs[:, rows].contiguous(), moved(gains[:, rows], self.device))
        assert network.narrow is not None
        logits = network.last(network.narrow(network.norms[-1](hidden))).float()
        numerators = Numerators.of(phones[rows], lengths[rows], len(logits), stage.tolerance)
        with torch.autocast(self.device.type, enabled=False):
            loss, *sums = lattice_free_mmi(
                logits,
                self._model[0].log_priors,
                moved(torch.tensor(lengths[rows]), self.device),
                numerators,
                self._speech.graph,
                _MMI_SCALE,
                stage.cross_entropy,
            )
        return loss / sum(lengths), dict(zip(("mmi", "cross_entropy", "frames"), sums, strict=True))

    def optimizer(self) -> torch.optim.Optimizer:
        network = self.network
        assert network.narrow is not None
        matrices = [network.first.weight, *network.down, *network.up, network.narrow.weight]
        others = [p for p in network.parameters() if not any(p is matrix for matrix in matrices)]
        return Muon(matrices, others, self._stage.learning_rate, self._stage.weight_decay)

    def after_epoch(self, epoch: int) -> None:
        if epoch == self._early:
            self.snapshot.load_state_dict(self.network.state_dict())
        if epoch:
            sums = self.totals[epoch - 1]
            mmi, entropy = (
                sums[name] / max(sums["frames"], 1) for name in ("mmi", "cross_entropy")
            )
            _logger.debug("epoch %d: MMI %.4f and cross-entropy %.3f a frame", epoch, mmi, entropy)
