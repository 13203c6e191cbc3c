"""Everything about a batch that segment features are computed from."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.acoustic.hmm.triphones import TriphoneInventory
from asrstruct.acoustic.model import AcousticModel, FrameFunction, by_utterance_model
from asrstruct.kernels.structures import Segments, Topology
from asrstruct.kernels.transfers import CPU, moved
from asrstruct.lattice.distinct import distinct_rows
from asrstruct.scorespace.word_counts import WordCounts
from asrstruct.spaces.base import HypothesisSpace
from asrstruct.spaces.histories import with_histories
from asrstruct.spaces.segment_lattice import SegmentLattice

HeldOutModels = Mapping[str, Sequence[AcousticModel]]
Frames = Mapping[str, Tensor]
"""One utterance's (frames, dim), by model."""
SEARCH = "search"
"""In place of a model's name, for what was found in drawing the lattices."""
_LOWEST_KEPT = -1e4


def relative_emissions(
    models: Sequence[AcousticModel], features: Tensor, lengths: Tensor
) -> Tensor:
    """(batch, frames, pdfs), relative to each frame's best pdf.

    Every path takes each frame once, so the offset changes no decision; without it, a weight on a
    likelihood would mostly be a weight on how typical the audio is.
    """
    emissions = by_utterance_model(lambda model, *inputs: model(*inputs), models, features, lengths)
    return emissions - emissions.amax(2, keepdim=True)


def _with_long_pauses(hmms: Topology, silence_pdfs: int) -> Topology:
    """These HMMs, in which a unit of silence may last for several frames."""
    silent = (hmms.pdfs < silence_pdfs).nonzero().view(-1, silence_pdfs)
    sources, targets = silent.repeat(1, silence_pdfs), silent.repeat_interleave(silence_pdfs, 1)
    added = (sources.flatten(), targets.flatten(), hmms.final[sources.flatten()])
    arcs = [torch.cat(parts) for parts in zip(hmms[4:], added, strict=True)]
    order = arcs[1].argsort(stable=True)
    return Topology(*hmms[:4], *(part[order] for part in arcs))


class Tap(NamedTuple):
    """Values on frames, cut from their past: a leaf for the ``batch``, and where each of its
    ``utterances`` (frames, columns) came from."""

    batch: Tensor
    utterances: list[Tensor]


class Speaker(NamedTuple):
    """The frames of a speaker's ``utterances``, read on demand, and what is ``known`` from them."""

    utterances: Callable[[], Iterable[Frames]]
    known: dict[Hashable, Any]


@dataclass
class Evidence:
    """A batch's hypotheses, with its features and acoustic models by name.

    ``held_out_models`` replace a model with one for each utterance, as cross-fitting does.
    ``known`` holds whatever does not depend on the head's weights, which training keeps on disk.
    ``unseen_text`` is the part of the training text that each utterance must be scored without.
    With ``taps``, work on frames is done for each utterance apart, and recorded there. ``shared``
    is for heads that would otherwise repeat each other's work on this batch. ``groups`` are
    those of cross-fitted training utterances. The space counts the first model's frames, of which
    ``stretch`` stand for one of the lattice that it was made from. Without ``half_precision``,
    nothing is rounded to be kept. If the space has new words as units, so have the models, and
    ``new_phones`` gives each one's places among the phones of ``Ties``. ``speakers`` gives each
    utterance's, where they are known, and ``speech`` reads its samples at the first model's rate.
    """

    space: HypothesisSpace
    features: Mapping[str, Tensor]
    models: Mapping[str, AcousticModel]
    held_out_models: HeldOutModels = field(default_factory=dict)
    known: dict[str, Tensor] = field(default_factory=dict)
    _emissions: dict[str, Tensor] = field(default_factory=dict)
    unseen_text: Sequence[WordCounts] = ()
    taps: list[Tap] | None = None
    groups: Sequence[str] = ()
    stretch: int = 1
    half_precision: bool = True
    new_phones: Sequence[Sequence[int]] = ()
    speakers: Callable[[], Sequence[Speaker]] | None = None
    speech: Sequence[Callable[[], NDArray]] = ()
    shared: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def remember(self, model: str, what: str, compute: Callable[[], Tensor]) -> Tensor:
        """``compute()``, once. It may depend on the named acoustic model alone."""
        key = f"{model}/{what}"
        if key not in self.known:
            self.known[key] = compute()
        return self.known[key]

    def compact(self, values: Tensor) -> Tensor:
        """Large ``values``, in the precision that they are remembered in."""
        return values.half() if self.half_precision and values.dtype != torch.float64 else values

    def with_history(self, length: int) -> Evidence:
        """The same segments, in a lattice whose steps each know ``length`` words before them."""
        if length < 2 or getattr(self.space, "histories", None) is not None:
            return self
        assert isinstance(self.space, SegmentLattice)
        return replace(self, space=with_histories(self.space, length))

    @cached_property
    def used_units(self) -> tuple[Tensor, Tensor]:
        """The distinct units of the segments, and each segment's place among them."""
        return self.space.segments.unit.unique(return_inverse=True)

    def at_rate_of(self, model: str) -> Evidence:
        """The same segments, counted in the frames of a model that may have several for each."""
        rates = [m.front_end.frame_rate for m in (self.models[model], *self.models.values())]
        if (step := round(rates[0] / rates[1])) <= 1:
            return self
        utterance, start, extent, unit = self.space.segments
        segments = Segments(utterance, step * start, step * extent + step - 1, unit)
        space = replace(self.space, segments=segments, lengths=step * self.space.lengths)
        features, base = self.features[model], self.features[next(iter(self.models))]
        features = pad(features, (0, 0, 0, step * base.shape[1] - features.shape[1]))
        alone = {"features": {model: features}, "models": {model: self.models[model]}}
        return replace(self, space=space, stretch=step, **alone)  # type: ignore[arg-type]

    def _paused(self, model: str, hmms: Topology) -> Topology:
        silence = self.models[model].inventory.silence_pdfs
        return hmms if self.stretch == 1 else _with_long_pauses(hmms, silence)

    def hmms(self, model: str) -> Topology:
        return self._paused(model, self.models[model].inventory.topology(self.space.lengths.device))

    def _in_context(self, model: str) -> tuple[HypothesisSpace, Topology, Tensor]:
        """The space with units that name the model's HMM for each segment, those HMMs, and where
        in ``hmms`` each of their states is from."""
        if (finer := self.at_rate_of(model)) is not self:
            return finer._in_context(model)
        space, inventory = self.space, self.models[model].inventory
        contexts, device = getattr(space, "contexts", None), space.lengths.device
        if contexts is None or not isinstance(inventory, TriphoneInventory):
            hmms = self.hmms(model)
            return space, hmms, torch.arange(len(hmms.pdfs), device=device)
        units, (before, after) = space.segments.unit.cpu().numpy(), contexts.cpu().numpy()
        kinds = (units, inventory.edges[1, before], inventory.edges[0, after])
        chosen, ranks = distinct_rows(*kinds)
        hmms, states = inventory.between(*(column[chosen] for column in kinds))
        segments = space.segments._replace(unit=torch.from_numpy(ranks).to(device))
        hmms = Topology(*(tensor.to(device) for tensor in hmms))
        return replace(space, segments=segments), self._paused(model, hmms), states.to(device)

    def on_frames(self, model: str, function: FrameFunction) -> Tensor:
        """``function`` of the named model, or its held-out models, and of features and lengths."""
        models = self.held_out_models.get(model, [self.models[model]])
        at_rate = self.at_rate_of(model)
        features, lengths = at_rate.features[model], at_rate.space.lengths
        if self.taps is None:
            return by_utterance_model(function, models, features, lengths)
        parts = [
            function(
                models[row % len(models)], features[row, None, : max(length, 1)], lengths[row, None]
            )[0]
            for row, length in enumerate(lengths.tolist())
        ]
        batch = [pad(part.detach(), (0, 0, 0, features.shape[1] - len(part))) for part in parts]
        self.taps.append(Tap(torch.stack(batch).requires_grad_(), parts))
        return self.taps[-1].batch

    def emissions(self, model: str) -> Tensor:
        """The named model's ``relative_emissions``."""
        if model not in self._emissions:
            models = self.held_out_models.get(model, [self.models[model]])
            at_rate = self.at_rate_of(model)
            found = relative_emissions(models, at_rate.features[model], at_rate.space.lengths)
            self._emissions[model] = found
        return self._emissions[model]

    def state_sums(
        self, model: str, values: Tensor, columns: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor:
        """Each segment's expected sum of ``values[b, t, column]`` along its state paths.

        ``columns`` gives that from a state's place in ``hmms``, and from its pdf in the context.
        """

        def compute() -> Tensor:
            return self.compact(self.emissions(model).detach().clamp(min=_LOWEST_KEPT))

        emissions = self.remember(model, "emissions", compute).to(values.dtype)
        space, hmms, states = self._in_context(model)
        return space.state_sums(values, columns(states, hmms.pdfs), emissions, hmms)

    def likelihoods(self, model: str) -> Tensor:
        """Each segment's log-likelihood under its own unit; -inf where no state path fits."""

        def compute() -> Tensor:
            inventory, space = self.models[model].inventory, self.space
            is_plain = getattr(space, "contexts", None) is None and self.stretch == 1
            if inventory.parts and is_plain and self.at_rate_of(model) is self:
                units, columns = self.used_units  # Joining all the HMMs would take longer.
                hmms = moved(inventory.selected(moved(units, CPU)), units.device)
                space = replace(space, segments=space.segments._replace(unit=columns))
            else:
                space, hmms, _ = self._in_context(model)
            return space.likelihoods(self.emissions(model), hmms)

        return self.remember(model, "likelihoods", compute)
