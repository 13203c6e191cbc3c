"""Whether two systems differ by more than both the test speakers and the seeds can explain."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from asrstruct.report.findings import Tally
from asrstruct.report.rates import shared_weights
from asrstruct.report.tables.seeds import Repeats

LEVEL = 0.05


class Difference(NamedTuple):
    """In points of error rate. ``p`` is two-sided, and None where the data allow no test."""

    points: float
    p: float | None

    @property
    def is_significant(self) -> bool:
        return self.p is not None and self.p < LEVEL


class _Variance(NamedTuple):
    """One source's share of the variance of a mean difference."""

    value: float
    degrees_of_freedom: int


def _over_seeds(rates: NDArray) -> list[_Variance]:
    count = len(rates)
    return [_Variance(float(rates.var(ddof=1)) / count, count - 1)] if count > 1 else []


def _units(name: str, tally: Tally) -> list[tuple[str, int]]:
    for kind, numbers in ("speaker", tally.get("speakers", [])), ("group", tally["groups"]):
        if len({*numbers}) > 1:
            return [(kind, number) for number in numbers]
    return [(f"utterance of {name}", row) for row in range(len(tally["words"]))]


def _over_speakers(
    changes: Mapping[str, NDArray], tallies: Mapping[str, Tally], weights: Mapping[str, float]
) -> _Variance | None:
    """From each speaker's influence on the weighted ratios of errors to words.

    ``changes`` are each utterance's difference in errors. In a set of one speaker, or of unknown
    ones, the groups of noisy copies stand in for them, or else the utterances.
    """
    influences: dict[object, float] = defaultdict(float)
    for name, change in changes.items():
        words = np.array(tallies[name]["words"])
        total = max(words.sum(), 1)
        shares = 100 * weights[name] * (change - words * change.sum() / total) / total
        for unit, share in zip(_units(name, tallies[name]), shares.tolist(), strict=True):
            influences[unit] += share
    if (count := len(influences)) < 2:
        return None
    return _Variance(count / (count - 1) * sum(x * x for x in influences.values()), count - 1)


def _p(points: float, variances: Sequence[_Variance]) -> float:
    """Student's t, with Welch and Satterthwaite's degrees of freedom."""
    from scipy.special import stdtr

    total = sum(variance.value for variance in variances)
    if abs(points) < 1e-9 or total < 1e-18:
        return float(abs(points) < 1e-9)
    freedom = total**2 / sum(value**2 / degrees for value, degrees in variances)
    return float(2 * stdtr(freedom, -abs(points) / total**0.5))


def difference(first: Repeats, ours: str, second: Repeats, theirs: str) -> Difference | None:
    """The mean error rate of the second's system less the first's; None if their tests differ.

    Its variance is that over speakers, of the errors averaged over the seeds, plus that over seeds,
    of the rates on all the speakers. Both hold the noise of one speaker under one seed, so the test
    errs on the side of caution. Seeds are paired if both sides have the same ones.
    """
    sides = (first, ours), (second, theirs)
    if (shared := shared_weights(first.first, second.first)) is None:
        points = second.average(theirs).mean - first.average(ours).mean
        return Difference(points, None) if first is second else None
    weights = {name: weight for name, weight in shared[0].items() if weight}

    def rates(repeats: Repeats, system: str) -> NDArray:
        by_set = [[e["sets"][name]["wer"] for name in weights] for e in repeats.entries(system)]
        return np.array(by_set, float) @ np.array([*weights.values()])

    def errors(repeats: Repeats, system: str, name: str) -> NDArray:
        runs = repeats.runs.values()
        return np.mean([run.findings["tallies"][name]["errors"][system] for run in runs], 0)

    before, after = (rates(*side) for side in sides)
    points = float(after.mean() - before.mean())
    changes = {name: errors(*sides[1], name) - errors(*sides[0], name) for name in weights}
    runs = [*first.runs.values(), *second.runs.values()]
    tallies = max(runs, key=lambda run: run.knows_speakers).findings["tallies"]
    if (speakers := _over_speakers(changes, tallies, weights)) is None:
        return Difference(points, None)
    is_paired = first.seeds == second.seeds
    seeds = _over_seeds(after - before) if is_paired else _over_seeds(before) + _over_seeds(after)
    changed = sum(int(np.count_nonzero(change)) for change in changes.values())
    # So few utterances would all change one way by chance this often, whatever their variance.
    least = min(2.0 ** (1 - changed), 1.0)
    return Difference(points, max(_p(points, [speakers, *seeds]), least))
