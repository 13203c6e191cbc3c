"""Gibbs sampling of a finite or infinite mixture of experts (van Dalen et al. 2015, section 5)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import gammaln

from asrstruct.criteria.cml import Cml
from asrstruct.criteria.criterion import Criterion
from asrstruct.errors import InputError
from asrstruct.heads.gates import Gates, statistics
from asrstruct.heads.lists import Lists
from asrstruct.heads.mixture import Sample
from asrstruct.learning.expert_updates import optimised, sampled
from asrstruct.learning.list_losses import ListLoss

_PROPOSALS = 3
_ACCEPTANCE = 0.7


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

    def __post_init__(self) -> None:
        if self.update not in ("sample", "optimise"):
            raise InputError(f"a mixture's update must be sample or optimise, not {self.update}")
        for name in ("experts", "concentration", "weight", "l2", "steps", "thinning"):
            if not (value := getattr(self, name)) > 0:
                raise InputError(f"a mixture's {name} must be positive, not {value}")
        if not 0 <= self.burn_in < self.sweeps:
            raise InputError(f"a mixture's burn_in must lie below its {self.sweeps} sweeps")
        if self.infinite and self.experts > self.max_experts:
            raise InputError(f"a mixture cannot start with over {self.max_experts} experts")

    def keeps(self, sweep: int) -> bool:
        """Sweeps count from 1, and the last is always kept."""
        return sweep > self.burn_in and (self.sweeps - sweep) % self.thinning == 0


class State(NamedTuple):
    """Each list's expert, and their ``offsets`` (experts, weights). ``stride`` is of sampling."""

    assignments: NDArray
    offsets: NDArray
    concentration: float
    stride: float = 1.0

    @property
    def sizes(self) -> NDArray:
        return np.bincount(self.assignments, minlength=len(self.offsets))


class Sampler:
    """``points`` (lists, dim) are what the gates see. The gates' own parameters are summed out."""

    def __init__(
        self, lists: Lists, points: NDArray, gates: Gates, criterion: Criterion, settings: Sampling
    ) -> None:
        self._lists, self._points, self._statistics = lists, points, statistics(points)
        self._gates, self._settings = gates, settings
        self._fitted = ListLoss(criterion, settings.weight)
        self._loss = self._fitted if settings.generalised else ListLoss(Cml())

    def start(self, random: Generator) -> State:
        """Experts at the prior's mean, each with the lists nearest to a random one."""
        count = self._settings.experts
        centres = self._points[random.choice(len(self._points), count)]
        distances = ((self._points[:, None] - centres) ** 2).sum(2)
        nearest = (distances + 1e-9 * random.random(distances.shape)).argmin(1)
        offsets = np.zeros((count, self._lists.rows.shape[1]))
        return self._without_empty(State(nearest, offsets, self._settings.concentration))

    def _without_empty(self, state: State) -> State:
        if not self._settings.infinite:
            return state
        used, assignments = np.unique(state.assignments, return_inverse=True)
        return state._replace(assignments=assignments, offsets=state.offsets[used])

    def _sums(self, state: State) -> NDArray:
        sums = np.zeros((len(state.offsets), self._statistics.shape[1]))
        np.add.at(sums, state.assignments, self._statistics)
        return sums

    def _from_prior(self, random: Generator) -> Iterator[tuple[NDArray, NDArray]]:
        """Offsets, each with its losses on all the lists."""
        while True:
            drawn = random.standard_normal((2 * _PROPOSALS, self._lists.rows.shape[1]))
            drawn /= math.sqrt(self._settings.l2)
            yield from zip(drawn, self._loss.table(self._lists, drawn), strict=True)

    def _assigned(self, state: State, random: Generator) -> State:
        """Each list's expert, drawn in turn (eq. 56).

        New experts are proposed by the ReUse algorithm of Favaro and Teh (2013). It keeps a few
        draws from the prior in the first places, and refills one when a list takes it.
        """
        settings, fresh = self._settings, self._from_prior(random)
        spare = _PROPOSALS * settings.infinite
        places = spare + (settings.max_experts if settings.infinite else settings.experts)
        offsets: list[Any] = [None] * places
        losses = np.zeros((places, len(self._lists)))
        sums = np.zeros((places, self._statistics.shape[1]))
        taken = slice(spare, spare + len(state.offsets))
        offsets[taken], sums[taken] = state.offsets, self._sums(state)
        losses[taken] = self._loss.table(self._lists, state.offsets)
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

    def _updated(self, state: State, random: Generator, tuning: bool) -> State:
        settings, offsets, chances = self._settings, [], []
        contested = self._lists.filled[:, 1]
        for expert, old in enumerate(state.offsets):
            data = self._lists.select((state.assignments == expert) & contested)
            if settings.update == "optimise":
                offsets.append(optimised(self._fitted, data, old, settings.l2, settings.steps))
                continue
            angle = min(state.stride / math.sqrt(1 + len(data)), math.pi / 2 / settings.steps)
            angle *= random.uniform(0.5, 1.0)
            new, chance = sampled(self._loss, data, old, settings.l2, settings.steps, angle, random)
            offsets.append(new)
            chances.append(chance)
        stride = state.stride
        if tuning and chances:
            stride *= math.exp(2 * (np.average(chances, weights=state.sizes) - _ACCEPTANCE))
        return state._replace(offsets=np.stack(offsets), stride=stride)

    def _concentration(self, state: State, random: Generator) -> float:
        """By Escobar and West (1995), under a Gamma(1, 1) prior."""
        experts, count = len(state.offsets), len(state.assignments)
        rate = 1 - math.log(max(random.beta(state.concentration + 1, count), math.ulp(0.0)))
        shape = experts + (random.random() < experts / (experts + count * rate))
        return random.gamma(shape, 1 / rate)

    def sweep(self, state: State, random: Generator, tuning: bool = False) -> State:
        """``tuning`` lets the stride adapt, which is for the burn-in alone."""
        state = self._updated(self._assigned(state, random), random, tuning)
        if self._settings.infinite and self._settings.sample_concentration:
            return state._replace(concentration=self._concentration(state, random))
        return state

    def objective(self, state: State) -> float:
        """The joint negative log-density, without the constants of the experts' priors."""
        sizes, concentration, steps = state.sizes, state.concentration, np.arange(len(self._lists))
        if self._settings.infinite:
            prior = len(sizes) * math.log(concentration) + gammaln(sizes).sum()
            prior -= np.log(concentration + steps).sum()
        else:
            prior = sum(np.log(concentration + steps[:size]).sum() for size in sizes)
            normaliser = np.log(concentration + steps / len(sizes)).sum()
            prior -= normaliser + len(steps) * math.log(len(sizes))
        losses = self._loss.table(self._lists, state.offsets)[state.assignments, steps].sum()
        gates = self._gates.log_marginal(self._sums(state)).sum()
        return float(losses + self._settings.l2 * (state.offsets**2).sum() / 2 - gates - prior)

    def sample(self, state: State) -> Sample:
        """For recognition. The single expert stands for all those that no list has taken yet."""
        sizes, sums, offsets = state.sizes * 1.0, self._sums(state), state.offsets.astype("f4")
        if not self._settings.infinite:
            return Sample(sizes + state.concentration, sums, offsets)
        sums, offsets = (np.pad(x, ((0, 1), (0, 0))) for x in (sums, offsets))
        return Sample(np.append(sizes, state.concentration), sums, offsets)
