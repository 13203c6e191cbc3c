"""A run's error rates with their intervals, and the paired differences between two runs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from asrstruct.report.findings import Tally
from asrstruct.report.intervals import Bootstrap, Estimate, estimate, group_count
from asrstruct.report.run import Run, equal_weights, gives_averages


class Rates(NamedTuple):
    """One system's. ``gain`` is the percentage of its base's errors that it removes."""

    dev: float
    average: Estimate
    columns: dict[str, Estimate]
    sets: dict[str, Estimate]
    gain: Estimate | None


def _rate(run: Run, system: str, weights: Mapping[str, float]) -> float:
    sets = run.results["systems"][system]["sets"]
    return sum(weight * sets[name]["wer"] for name, weight in weights.items())


def stated_gain(gain: Mapping[str, float] | None) -> Estimate | None:
    """Weighted errors that cancel leave a trace of rounding, which must not pass for a sign."""
    figures = (round(gain[key], 9) + 0.0 for key in ("percent", "low", "high")) if gain else None
    return Estimate(*figures) if figures else None


def rates_of(run: Run) -> dict[str, Rates]:
    bootstrap, official = Bootstrap(run.findings["tallies"]), run.findings["set_weights"] or {}

    def mean(system: str, sets: list[str]) -> Estimate:
        weights = dict.fromkeys(sets, 1 / len(sets))
        return estimate(_rate(run, system, weights), bootstrap.draws(system, weights))

    return {
        name: Rates(
            system["dev"]["wer"],
            estimate(system["average"], bootstrap.draws(name, official)),
            {column: mean(name, sets) for column, sets in run.results["columns"].items()},
            {test: mean(name, [test]) for test in system["sets"]},
            stated_gain(system.get("gain")),
        )
        for name, system in run.results["systems"].items()
    }


class Pairing:
    """Two runs on the same references. ``caveat`` says what to know about their differences."""

    def __init__(self, first: Run, second: Run, weights: dict[str, float], caveat: str) -> None:
        self._runs, self._weights, self.caveat = (first, second), weights, caveat
        ours, theirs = first.findings["tallies"], second.findings["tallies"]
        grouped = min(ours, theirs, key=group_count)
        numbers: dict[int, int] = {}
        both = {
            name: Tally(
                digest=ours[name]["digest"],
                groups=[numbers.setdefault(g, len(numbers)) for g in grouped[name]["groups"]],
                words=ours[name]["words"],
                errors={
                    f"{side} {system}": errors
                    for side, tallies in enumerate((ours, theirs))
                    for system, errors in tallies[name]["errors"].items()
                },
            )
            for name in ours
            if name in theirs
        }
        self._bootstrap = Bootstrap(both)

    @classmethod
    def of(cls, first: Run, second: Run) -> Pairing | None:
        """None unless the sets of the average have the same ids and words in both."""
        if (shared := shared_weights(first, second)) is None:
            return None
        weights, is_official = shared
        caveat = "the weights of the average are unknown or differ, so all sets count equally"
        return cls(first, second, weights, "" if is_official else caveat)

    def difference(self, ours: str, theirs: str) -> Estimate:
        """The average of the second run's system, less that of the first run's."""
        first, second = self._runs
        value = _rate(second, theirs, self._weights) - _rate(first, ours, self._weights)
        before, after = (
            self._bootstrap.draws(name, self._weights) for name in (f"0 {ours}", f"1 {theirs}")
        )
        return estimate(value, None if before is None or after is None else after - before)


def _key(tally: Tally) -> tuple[str, list[int]]:
    return tally["digest"], tally["words"]


def shared_weights(first: Run, second: Run) -> tuple[dict[str, float], bool] | None:
    """The sets' weights under which two runs compare, and whether those are the official ones.

    None unless the sets of the average have the same ids and words in both.
    """
    known = (run.findings["set_weights"] for run in (first, second))
    both = (first.results, second.results)
    official = [w for w in known if w and all(gives_averages(w, results) for results in both)]
    weights = official[0] if official else equal_weights(first.results)
    if not official and equal_weights(second.results) != weights:
        return None
    ours, theirs = first.findings["tallies"], second.findings["tallies"]
    for name in (name for name, weight in weights.items() if weight):
        if name not in ours or name not in theirs or _key(ours[name]) != _key(theirs[name]):
            return None
    return weights, bool(official)
