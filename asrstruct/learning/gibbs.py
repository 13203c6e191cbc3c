"""Gibbs sampling of a finite or infinite mixture of experts (van Dalen et al. 2015, section 5)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import gammaln

from asrstruct.criteria.cml import Cml
from asrstruct.criteria.criterion import Criterion
from asrstruct.errors import InputError
from asrstruct.heads.gates import Gates, statistics
from asrstruct.heads.lists import Lists
from asrstruct.heads.mixture import Sample
from asrstruct.io.sharding import SumShards, Tensors, sum_in_turn
from asrstruct.learning.expert_updates import optimised, sampled
from asrstruct.learning.heterogeneity import heterogeneity
from asrstruct.learning.list_losses import ListLoss

_PROPOSALS = 3
_ACCEPTANCE = 0.7
_SHARD_LISTS, _MOST_SHARDS = 1000, 64


@dataclass(frozen=True)
class Sampling:
    """Keys of ``conf/mixture/shared/settings.yaml``, which explains them."""

    infinite: bool
    experts: int
    max_experts: int
    concentration: float
    sample_concentration: bool
    update: str
    generalised: bool
    weight: float
    l2: float
    steps: int
    sweeps: int
    burn_in: int
    thinning: int
    shared_l2: float | None = field(default=None, kw_only=True)
    significance: float = field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        if self.update not in ("sample", "optimise"):
            raise InputError(f"a mixture's update must be sample or optimise, not {self.update}")
        for name in ("experts", "concentration", "weight", "l2", "steps", "thinning"):
            if not (value := getattr(self, name)) > 0:
                raise InputError(f"a mixture's {name} must be positive, not {value}")
        if self.shared_l2 is not None and not self.shared_l2 > 0:
            raise InputError(
                f"a mixture's shared_l2 must be positive or null, not {self.shared_l2}"
            )
        if not 0 < self.significance <= 1:
            raise InputError(
                f"a mixture's significance must be above 0 and at most 1, not {self.significance}"
            )
        if not 0 <= self.burn_in < self.sweeps:
            raise InputError(f"a mixture's burn_in must lie below its {self.sweeps} sweeps")
        if self.infinite and self.experts > self.max_experts:
            raise InputError(f"a mixture cannot start with over {self.max_experts} experts")

    def keeps(self, sweep: int) -> bool:
        """Sweeps count from 1, and the last is always kept."""
        return sweep > self.burn_in and (self.sweeps - sweep) % self.thinning == 0


class State(NamedTuple):
    """Each point's expert, their ``offsets`` (experts, weights), and the ``mean`` (weights,) of
    the prior that they share. ``stride`` is of sampling."""

    assignments: NDArray
    offsets: NDArray
    mean: NDArray
    concentration: float
    stride: float = 1.0

    @property
    def sizes(self) -> NDArray:
        return np.bincount(self.assignments, minlength=len(self.offsets))


def _losses(loss: ListLoss, lists: Lists, offsets: NDArray, shards: int, shard: int) -> Tensors:
    own = lists.select(np.arange(len(lists)) * shards // len(lists) == shard)
    return {str(shard): torch.from_numpy(loss.table(own, offsets))}


def _update(
    loss: ListLoss, lists: Lists, settings: Sampling, state: State, seed: int, expert: int
) -> Tensors:
    """One expert's new offsets, and its move's chance. ``state`` assigns the lists themselves."""
    data = lists.select((state.assignments == expert) & lists.filled[:, 1]).shifted(state.mean)
    old, random = state.offsets[expert] - state.mean, np.random.default_rng([seed, expert])
    if settings.update == "optimise":
        new, chance = optimised(loss, data, old, settings.l2, settings.steps), 1.0
    else:
        angle = min(state.stride / math.sqrt(1 + len(data)), math.pi / 2 / settings.steps)
        angle *= random.uniform(0.5, 1.0)
        new, chance = sampled(loss, data, old, settings.l2, settings.steps, angle, random)
    return {str(expert): torch.from_numpy(np.append(state.mean + new, chance))}


class Sampler:
    """``points`` (points, dim) are what the gates see. The gates' own parameters are summed out.

    Each list has a point of its own, unless ``groups`` (lists,) numbers their points: the lists of
    a speaker then go to an expert together. A sweep is linear in the lists.

    Where the concentration is to be learned, the lists are first tested for ``heterogeneity``. If
    its ``p_value`` is above the significance, they are taken to be of one kind, with one expert.
    """

    def __init__(
        self,
        lists: Lists,
        points: NDArray,
        gates: Gates,
        criterion: Criterion,
        settings: Sampling,
        groups: NDArray | None = None,
    ) -> None:
        self._lists, self._points, self._statistics = lists, points, statistics(points)
        self._groups = np.arange(len(lists)) if groups is None else groups
        self._gates, self._fitted = gates, ListLoss(criterion, settings.weight)
        self._loss = self._fitted if settings.generalised else ListLoss(Cml())
        self._last_table: tuple[NDArray | None, NDArray] = None, np.zeros(0)
        self.p_value: float | None = None
        if settings.infinite and settings.sample_concentration and settings.significance < 1:
            gradients = self._fitted.gradients(lists, self._groups)
            self.p_value = heterogeneity(gradients, points, np.random.default_rng(0))
            if self.p_value > settings.significance:
                settings = replace(settings, experts=1, max_experts=1)
        self._settings = settings

    def start(self, random: Generator) -> State:
        """Experts at the prior's mean, each with the points nearest to a random one."""
        count = self._settings.experts
        centres = self._points[random.choice(len(self._points), count)]
        distances = ((self._points[:, None] - centres) ** 2).sum(2)
        nearest = (distances + 1e-9 * random.random(distances.shape)).argmin(1)
        offsets = np.zeros((count, self._lists.rows.shape[1]))
        return self._without_empty(
            State(nearest, offsets, offsets[0], self._settings.concentration)
        )

    def _by_point(self, table: NDArray) -> NDArray:
        return np.stack([np.bincount(self._groups, row, len(self._points)) for row in table])

    def _table(self, offsets: NDArray, total: SumShards = sum_in_turn) -> NDArray:
        """The losses (experts, points). The last are kept, for the objective and the next sweep."""
        if self._last_table[0] is not offsets:
            shards = min(len(self._lists) // _SHARD_LISTS + 1, _MOST_SHARDS)
            found = total(shards, partial(_losses, self._loss, self._lists, offsets, shards))
            table = np.concatenate([found[str(shard)].numpy() for shard in range(shards)], 1)
            self._last_table = offsets, self._by_point(table)
        return self._last_table[1]

    def _without_empty(self, state: State) -> State:
        if not self._settings.infinite:
            return state
        used, assignments = np.unique(state.assignments, return_inverse=True)
        return state._replace(assignments=assignments, offsets=state.offsets[used])

    def _sums(self, state: State) -> NDArray:
        sums = np.zeros((len(state.offsets), self._statistics.shape[1]))
        np.add.at(sums, state.assignments, self._statistics)
        return sums

    def _from_prior(self, mean: NDArray, random: Generator) -> Iterator[tuple[NDArray, NDArray]]:
        """Offsets, each with its losses at all the points."""
        while True:
            drawn = random.standard_normal((2 * _PROPOSALS, self._lists.rows.shape[1]))
            drawn = mean + drawn / math.sqrt(self._settings.l2)
            yield from zip(drawn, self._by_point(self._loss.table(self._lists, drawn)), strict=True)

    def _assigned(self, state: State, random: Generator) -> State:
        """Each point's expert, drawn in turn (eq. 56).

        New experts are proposed by the ReUse algorithm of Favaro and Teh (2013). It keeps a few
        draws from the prior in the first places, and refills one when a point takes it.
        """
        settings, fresh = self._settings, self._from_prior(state.mean, random)
        if settings.infinite and settings.max_experts == 1:
            return state
        spare = _PROPOSALS * settings.infinite
        places = spare + (settings.max_experts if settings.infinite else settings.experts)
        offsets: list[Any] = [None] * places
        losses = np.zeros((places, len(self._points)))
        sums = np.zeros((places, self._statistics.shape[1]))
        taken = slice(spare, spare + len(state.offsets))
        offsets[taken], sums[taken] = state.offsets, self._sums(state)
        losses[taken] = self._table(state.offsets)
        for place in range(spare):
            offsets[place], losses[place] = next(fresh)

        seats, priors = state.assignments + spare, np.empty(places)
        for row in random.permutation(len(seats)):
            sums[old := seats[row]] -= self._statistics[row]
            if spare and not sums[old, 0]:
                place = int(random.integers(spare))
                offsets[place], losses[place], sums[old] = offsets[old], losses[old], 0.0
            priors[:] = sums[:, 0] + (0.0 if spare else state.concentration)
            priors[:spare] = 0.0 if priors[spare:].all() else state.concentration
            open_ = np.flatnonzero(priors)
            weights = np.log(priors[open_]) - math.log(_PROPOSALS) * (open_ < spare)
            gates = self._gates.log_predictive(sums[open_], self._points[row])
            weights += gates - losses[open_, row]
            new = int(open_[(weights + random.gumbel(size=len(open_))).argmax()])
            if new < spare:
                place, new = new, spare + int(priors[spare:].argmin())
                offsets[new], losses[new] = offsets[place], losses[place]
                offsets[place], losses[place] = next(fresh)
            seats[row] = new
            sums[new] += self._statistics[row]
        if not spare:
            return state._replace(assignments=seats)
        used, seats = np.unique(seats, return_inverse=True)
        return state._replace(assignments=seats, offsets=np.stack([offsets[x] for x in used]))

    def _updated(self, state: State, random: Generator, tuning: bool, total: SumShards) -> State:
        """Each expert is a shard."""
        settings, count = self._settings, len(state.offsets)
        is_sampled, of_lists = settings.update == "sample", state.assignments[self._groups]
        loss, seed = (self._loss, int(random.integers(2**63))) if is_sampled else (self._fitted, 0)
        inputs = (loss, self._lists, settings, state._replace(assignments=of_lists), seed)
        found = total(count, partial(_update, *inputs))
        moves = np.stack([found[str(expert)].numpy() for expert in range(count)])
        offsets, chances, stride = moves[:, :-1].copy(), moves[:, -1], state.stride
        if tuning and is_sampled:
            stride *= math.exp(2 * (np.average(chances, weights=state.sizes) - _ACCEPTANCE))
        return state._replace(offsets=offsets, stride=stride)

    def _mean(self, state: State, random: Generator) -> NDArray:
        """The shared mean given the experts: a draw from its Gaussian, or the mode."""
        settings = self._settings
        if settings.shared_l2 is None:
            return state.mean
        precision = settings.shared_l2 + settings.l2 * len(state.offsets)
        mode = settings.l2 * state.offsets.sum(0) / precision
        if settings.update == "optimise":
            return mode
        return mode + random.standard_normal(len(mode)) / math.sqrt(precision)

    def _concentration(self, state: State, random: Generator) -> float:
        """By Escobar and West (1995), under a Gamma(1, 1) prior."""
        experts, count = len(state.offsets), len(state.assignments)
        rate = 1 - math.log(max(random.beta(state.concentration + 1, count), math.ulp(0.0)))
        shape = experts + (random.random() < experts / (experts + count * rate))
        return random.gamma(shape, 1 / rate)

    def sweep(
        self, state: State, random: Generator, tuning: bool = False, total: SumShards = sum_in_turn
    ) -> State:
        """``tuning`` lets the stride adapt, which is for the burn-in alone.

        ``total`` shares out all the work on feature vectors but that of the proposals.
        """
        state = self._updated(self._assigned(state, random), random, tuning, total)
        state = state._replace(mean=self._mean(state, random))
        self._table(state.offsets, total)
        if self._settings.infinite and self._settings.sample_concentration:
            return state._replace(concentration=self._concentration(state, random))
        return state

    def objective(self, state: State) -> float:
        """The joint negative log-density, without the constants of the experts' priors."""
        sizes, concentration, steps = state.sizes, state.concentration, np.arange(len(self._points))
        if self._settings.infinite:
            prior = len(sizes) * math.log(concentration) + gammaln(sizes).sum()
            prior -= np.log(concentration + steps).sum()
        else:
            prior = sum(np.log(concentration + steps[:size]).sum() for size in sizes)
            normaliser = np.log(concentration + steps / len(sizes)).sum()
            prior -= normaliser + len(steps) * math.log(len(sizes))
        losses = self._table(state.offsets)[state.assignments, steps].sum()
        gates = self._gates.log_marginal(self._sums(state)).sum()
        penalty = self._settings.l2 * ((state.offsets - state.mean) ** 2).sum()
        penalty += (self._settings.shared_l2 or 0.0) * (state.mean**2).sum()
        return float(losses + penalty / 2 - gates - prior)

    def sample(self, state: State) -> Sample:
        """For recognition. A last expert has the shared weights, and the prior's wide gate.

        It takes the speech that is unlike any in training, and all speech if the gate sees nothing.
        """
        sizes = state.sizes + (0.0 if self._settings.infinite else state.concentration)
        sums, offsets = np.pad(self._sums(state), ((0, 1), (0, 0))), [*state.offsets, state.mean]
        whole = (np.append(sizes, state.concentration), sums, np.array(offsets, "f4"))
        return Sample(*(part if self._points.shape[1] else part[-1:] for part in whole))
