"""95% intervals of weighted error rates, by a bootstrap that draws whole groups."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asrstruct.report.findings import Tally

_DRAWS, _AT_ONCE = 2000, 50


class Estimate(NamedTuple):
    """A value, and its interval where there is one."""

    value: float
    low: float | None = None
    high: float | None = None

    def text(self, form: str = ".2f") -> str:
        return f"{self.value:{form}} {self.bounds(form)}".rstrip()

    def bounds(self, form: str = ".2f") -> str:
        return "" if self.low is None else f"[{self.low:{form}}, {self.high:{form}}]"

    @property
    def sign(self) -> int:
        """Zero unless the whole interval lies on one side of zero."""
        return ((self.low or 0) > 0) - ((self.high or 0) < 0)


def group_count(tallies: Mapping[str, Tally]) -> int:
    return len({group for tally in tallies.values() for group in tally["groups"]})


class Bootstrap:
    """Every system's rate on every set in each draw. All see the same draws, so they are paired.

    A set of which a draw holds no word keeps its own rate in that draw.
    """

    def __init__(self, tallies: Mapping[str, Tally]) -> None:
        self._rates: dict[tuple[str, str], NDArray] = {}
        count, random = group_count(tallies), np.random.default_rng(0)
        sets = {
            name: (np.array(t["groups"]), np.array([t["words"], *t["errors"].values()], float))
            for name, t in tallies.items()
            if len({*t["groups"]}) > 1
        }
        sums: dict[str, list[NDArray]] = {name: [] for name in sets}
        for _ in range(_DRAWS // _AT_ONCE if sets else 0):
            draws = random.integers(count, size=(_AT_ONCE, count))
            times = np.stack([np.bincount(draw, minlength=count) for draw in draws], 1)
            for name, (groups, counts) in sets.items():
                sums[name].append(counts @ times[groups].astype(float))
        for name, (_, counts) in sets.items():
            drawn, whole = np.concatenate(sums[name], 1), counts.sum(1, keepdims=True)
            words, *errors = np.where(drawn[0] > 0, drawn, whole)
            for system, wrong in zip(tallies[name]["errors"], errors, strict=True):
                self._rates[system, name] = 100 * wrong / np.maximum(words, 1)

    def draws(self, system: str, weights: Mapping[str, float]) -> NDArray | None:
        """The weighted sum of a system's rates in each draw; None if a set cannot be drawn from."""
        used = {name: weight for name, weight in weights.items() if weight}
        if not used or any((system, name) not in self._rates for name in used):
            return None
        return np.sum([weight * self._rates[system, name] for name, weight in used.items()], 0)


def estimate(value: float, draws: NDArray | None) -> Estimate:
    if draws is None:
        return Estimate(value)
    return Estimate(value, *np.percentile(draws, [2.5, 97.5]).tolist())
