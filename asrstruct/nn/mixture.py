"""A mixture of log-linear experts, as a module on a user's own emissions and gate inputs."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import pad

from asrstruct.criteria.cml import Cml
from asrstruct.criteria.margin import Margin
from asrstruct.heads.gates import Gates, projected
from asrstruct.heads.head import Head
from asrstruct.heads.lists import Lists, ListSettings, draw_lists
from asrstruct.heads.mixture import Sample, averaged, joined, log_shares
from asrstruct.kernels.eager import eager
from asrstruct.learning.gibbs import Sampler, Sampling
from asrstruct.nn.head_arguments import counts, floats, integers, whole_number
from asrstruct.nn.head_units import Frames
from asrstruct.nn.heads import Lengths, LogLinear
from asrstruct.scorespace.evidence import Evidence
from asrstruct.segmental.best_path import Path
from asrstruct.spaces.base import HypothesisSpace
from asrstruct.spaces.nbest import best_paths
from asrstruct.spaces.pruning import as_lattice

_FITTED = ("projection", "sizes", "sums", "offsets", "counts")
_MOST_EXPERTS = 32


class Hypotheses(NamedTuple):
    """Each utterance's N-best list, best first.

    Attributes:
        paths: for each utterance, its hypotheses as lists of (unit, start, end), without silence.
        log_posteriors: (batch, list_size), normalised over each list, and -inf beyond its end.
    """

    paths: list[list[Path]]
    log_posteriors: Tensor


class _Expert(Head):
    """A copy of a user's head, for drawing lists with."""

    def __init__(self, head: LogLinear) -> None:
        super().__init__(head._units.basis, {})
        self.head = copy.deepcopy(head).requires_grad_()

    def forward(self, evidence: Evidence) -> HypothesisSpace:
        return self.head._weighed(evidence)

    def penalty(self) -> Tensor:
        return self.head.penalty()


def _resize(module: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """The number of experts is that of the state to be loaded. That of the weights is fixed."""
    for name in _FITTED:
        if (given := state.get(prefix + name)) is not None:
            own = getattr(module, name)
            fixed = int(name in ("projection", "offsets"))
            setattr(module, name, own.new_zeros((*own.shape[:fixed], *given.shape[fixed:])))


class Mixture(nn.Module):
    """Experts that differ from one trained ``expert`` by offsets, and rescore its N-best lists.

    Their posteriors are averaged under Gaussian gates, so the result is a list and not a score for
    each segment. Until ``fit`` is called, it gives the posteriors of ``expert`` alone.

    Args:
        expert: a trained head, all of whose features are linear.
        gate_size: how many numbers the gates see of an utterance.
        bigram: (units + 1, units + 1) log-weights, as the losses take them. A copy is kept.
        list_size: the most hypotheses in a list.
        beam: how far below the expert's best a hypothesis may score.
        gate_components: how many principal components of the gates' inputs are kept.
        gate_variance: that a gate is expected to have, as a share of the data's.
        gate_strength: of that expectation, in utterances.
    """

    projection: Tensor
    sizes: Tensor
    sums: Tensor
    offsets: Tensor
    counts: Tensor
    lm: Tensor

    def __init__(
        self,
        expert: LogLinear,
        gate_size: int,
        *,
        bigram: Tensor | None = None,
        list_size: int = 8,
        beam: float = 6.0,
        gate_components: int = 4,
        gate_variance: float = 0.6,
        gate_strength: float = 1000.0,
    ) -> None:
        super().__init__()
        if not isinstance(expert, LogLinear):
            raise ValueError(f"expert must be a LogLinear, not {type(expert).__name__}")
        _positive(beam=beam, gate_variance=gate_variance, gate_strength=gate_strength)
        self.expert, self._gate_size = expert, whole_number("gate_size", gate_size, 1)
        self._lists = ListSettings("utterance", whole_number("list_size", list_size, 2), beam)
        components = whole_number("gate_components", gate_components, 1)
        self._gates = Gates(components, 0, 0, gate_variance, gate_strength)
        units, like = expert._units, next(expert.parameters())
        size, kept = units.count + 1, [*units.words, units.count]
        bigram = like.new_zeros(size, size) if bigram is None else bigram
        lm = floats("bigram", bigram, None, previous=size, next=size).detach()[kept][:, kept]
        if not (lm < math.inf).all():
            raise ValueError("bigram must hold log-weights that are finite or -inf")
        self.register_buffer("lm", lm.to(like.device))
        alone = Sample(np.ones(1), np.zeros((1, 1)), np.zeros((1, len(expert._spreads())), "f4"))
        self._keep(np.zeros((gate_size + 1, 0)), [alone])
        self.register_load_state_dict_pre_hook(_resize)

    def _keep(self, projection: NDArray, samples: Sequence[Sample]) -> None:
        sizes = torch.tensor([len(sample.sizes) for sample in samples])
        for name, tensor in (joined(projection, samples) | {"counts": sizes}).items():
            self.register_buffer(name, tensor.contiguous().to(self.lm.device))

    def _gate_inputs(self, inputs: Tensor, frames: Frames) -> NDArray:
        shape = {"batch": len(frames.lengths), "gate_size": self._gate_size}
        found = floats("gate_inputs", inputs, None, **shape).detach().double().cpu().numpy()
        if not (finite := np.isfinite(found).all(1)).all():
            raise ValueError(f"gate_inputs[{finite.argmin()}] must be finite")
        return found

    @eager
    def forward(
        self,
        emissions: Tensor,
        lengths: Lengths,
        gate_inputs: Tensor,
        hidden: Tensor | None = None,
    ) -> Hypotheses:
        """The expert's N-best lists, under the mixture's posteriors.

        ``gate_inputs`` is (batch, gate_size), and the other arguments are the expert's. The
        posteriors are differentiable in the frames and the expert's parameters, but not in
        ``gate_inputs``.
        """
        expert, size = self.expert, self._lists.size
        frames, words = expert._frames(emissions, lengths, hidden), expert._units.words
        buffers, inputs = (
            (self.projection, self.sizes, self.sums),
            self._gate_inputs(gate_inputs, frames),
        )
        shares = log_shares(self._gates, buffers, self.counts.tolist(), inputs).to(self.lm.device)
        with torch.no_grad():
            lattice = as_lattice(expert._weighed(expert._units.all_segments(frames, self.lm)))
        offsets = expert._spreads().to(shares)[:, None] * self.offsets
        weights = expert.weights()[:, None] + pad(offsets, (0, 0, 1, 0))
        listed, paths, rows = torch.stack(lattice.segments[1:]).cpu(), [], []
        for utterance, found in enumerate(best_paths(lattice, size, self._lists.beam)):
            posteriors = weights[0, :0]
            if found:
                items = [path.items[path.items < listed.shape[1]] for path in found]
                runs = (listed[:, np.concatenate(items)], [*map(len, items)])
                lm = weights.new_tensor([sum(step.lm for step in path.steps) for path in found])
                vectors = expert._summed_vectors(frames, utterance, *runs).double()
                posteriors = averaged(shares[utterance], (vectors @ weights).T + lm)
            posteriors, order = posteriors.sort(descending=True, stable=True)
            rows.append(pad(posteriors, (0, size - len(found)), value=-math.inf))
            steps = (found[rank].steps[:-1] for rank in order.tolist())
            paths.append([[(words[s.word], s.start, s.end) for s in path] for path in steps])
        return Hypotheses(paths, torch.stack(rows).to(frames.emissions.dtype))

    def _transcripts(self, targets: Tensor, target_lengths: Lengths, batch: int) -> list[list[int]]:
        targets, units = integers("targets", targets), self.expert._units
        if targets.ndim != 2 or len(targets) != batch:
            raise ValueError(f"targets must be (batch={batch}, labels), not {tuple(targets.shape)}")
        lengths = counts("target_lengths", target_lengths, batch, targets.shape[1]).tolist()
        places = {unit: place for place, unit in enumerate(units.words)}
        rows = [row[:length] for row, length in zip(targets.tolist(), lengths, strict=True)]
        for entry, row in enumerate(rows):
            if wrong := [unit for unit in row if unit not in places]:
                raise ValueError(
                    f"targets[{entry}] must hold units below {units.count} other than silence, "
                    f"not {wrong[0]}"
                )
        return [[places[unit] for unit in row] for row in rows]

    def _draw(self, expert: _Expert, batch: Sequence, boost: float) -> Lists:
        if not isinstance(batch, Sequence) or len(batch) not in (5, 6):
            raise ValueError(
                "a batch must be (emissions, targets, lengths, target_lengths, gate_inputs), "
                "and then hidden if the expert takes it"
            )
        emissions, targets, lengths, target_lengths, gate_inputs = batch[:5]
        hidden = batch[5] if len(batch) > 5 else None
        with torch.no_grad():
            frames = self.expert._frames(emissions, lengths, hidden)
        inputs = self._gate_inputs(gate_inputs, frames)
        transcripts = self._transcripts(targets, target_lengths, len(inputs))
        evidence = self.expert._units.all_segments(frames, self.lm, transcripts)
        lists = draw_lists(expert, evidence, self._lists, boost, inputs).lists
        if missing := set(range(len(inputs))) - set(lists.owners.tolist()):
            raise ValueError(f"targets[{min(missing)}] cannot fit its frames")
        return lists

    @eager
    def fit(
        self,
        batches: Iterable[Sequence],
        *,
        criterion: Literal["margin", "cml"] = "margin",
        per_error: float = 3.0,
        experts: int = 8,
        infinite: bool = True,
        update: Literal["optimise", "sample"] = "optimise",
        l2: float = 1.0,
        sweeps: int = 20,
        seed: int = 0,
        shared_l2: float | None = 3.0,
        significance: float = 0.1,
    ) -> list[int]:
        """Find the experts and their gates by Gibbs sampling, in place of any earlier ones.

        Args:
            batches: read once. Each is (emissions, targets, lengths, target_lengths, gate_inputs),
                and then ``hidden`` if the expert takes it.
            criterion: that the experts are optimised under.
            per_error: its margin or boost for each error.
            experts: their number, which is only the first if they are ``infinite``.
            infinite: whether the experts come from a Dirichlet process.
            update: "sample" draws each expert from its posterior, in place of optimising it.
            l2: the precision of the prior on an expert's offsets from the shared mean.
            sweeps: after the first quarter, every other one is kept.
            shared_l2: the precision of the prior on that mean's offsets from the parameters. With
                None, the mean is the parameters.
            significance: ``infinite`` experts become one unless a test at this level finds that
                the utterances want different weights. With 1, there is no test.

        Returns:
            For each utterance in turn, the number of its expert in the last sweep.
        """
        if criterion not in ("margin", "cml"):
            raise ValueError(f'criterion must be "margin" or "cml", not {criterion!r}')
        if update not in ("optimise", "sample"):
            raise ValueError(f'update must be "optimise" or "sample", not {update!r}')
        if not 0 <= per_error < math.inf:
            raise ValueError(f"per_error must be finite and not negative, not {per_error}")
        _positive(l2=l2, shared_l2=1.0 if shared_l2 is None else shared_l2)
        if not 0 < significance <= 1:
            raise ValueError(f"significance must be above 0 and at most 1, not {significance}")
        experts, sweeps = whole_number("experts", experts, 1), whole_number("sweeps", sweeps, 1)
        seed = whole_number("seed", seed, 0)
        settings = Sampling(
            infinite=infinite,
            experts=experts,
            max_experts=max(experts, _MOST_EXPERTS),
            concentration=1.0,
            sample_concentration=True,
            update=update,
            generalised=False,
            weight=1.0,
            l2=l2,
            steps=10,
            sweeps=sweeps,
            burn_in=sweeps // 4,
            thinning=2,
            shared_l2=shared_l2,
            significance=significance,
        )
        with torch.inference_mode(False):
            expert = _Expert(self.expert)
        parts = []
        for number, batch in enumerate(batches):
            try:
                with torch.inference_mode(False):
                    parts.append(self._draw(expert, batch, per_error))
            except ValueError as error:
                raise ValueError(f"batches[{number}]: {error}") from None
        if not parts:
            raise ValueError("batches must hold at least one batch")
        lists = Lists.join(parts)
        projection = self._gates.projection(lists.inputs, {"noise": self._gate_size})
        points = projected(lists.inputs, projection)
        loss = Margin(per_error) if criterion == "margin" else Cml(per_error)
        random = np.random.default_rng(seed)
        with torch.inference_mode(False):
            sampler, samples = Sampler(lists, points, self._gates, loss, settings), []
            state = sampler.start(random)
            for sweep in range(1, sweeps + 1):
                state = sampler.sweep(state, random, sweep <= settings.burn_in)
                if settings.keeps(sweep):
                    samples.append(sampler.sample(state))
            self._keep(projection, samples)
        return state.assignments.tolist()


def _positive(**values: float) -> None:
    for name, value in values.items():
        if not value > 0:
            raise ValueError(f"{name} must be positive, not {value}")
