"""Finding the runs that differ only in their seed."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asrstruct.report.run import Run

_NO_BEARING = ("seed", "cluster", "logging", "report")


class Spread(NamedTuple):
    """A mean over seeds, and the sample standard deviation if there are several."""

    mean: float
    deviation: float | None

    @classmethod
    def of(cls, values: Sequence[float]) -> Spread:
        rates = np.array(values, float)
        deviation = float((rates - rates[0]).std(ddof=1)) if len(rates) > 1 else None
        return cls(float(rates.mean()), deviation)

    def __str__(self) -> str:
        return f"{self.mean:.2f}" + ("" if self.deviation is None else f" ± {self.deviation:.2f}")


@dataclass(frozen=True)
class Repeats:
    """One experiment's runs by their folders, in the order of their seeds."""

    runs: Mapping[str, Run]

    @property
    def first(self) -> Run:
        return next(iter(self.runs.values()))

    @property
    def label(self) -> str:
        """The run's folder, or the folder that holds all the runs."""
        try:
            return os.path.commonpath([*self.runs]) or "."
        except ValueError:  # absolute and relative paths together
            return next(iter(self.runs))

    @property
    def seeds(self) -> list[str]:
        return [run.settings.get("seed", "") for run in self.runs.values()]

    @property
    def settings(self) -> dict[str, str]:
        return _bearing_settings(self.first)

    @property
    def choices(self) -> Counter[str]:
        """In how many runs each system is best on development data."""
        return Counter(run.results["best"] for run in self.runs.values())

    def entries(self, system: str) -> list[Mapping]:
        """The system's part of each run's results."""
        return [run.results["systems"][system] for run in self.runs.values()]

    def dev(self, system: str) -> Spread:
        return Spread.of([entry["dev"]["wer"] for entry in self.entries(system)])

    def average(self, system: str) -> Spread:
        return Spread.of([entry["average"] for entry in self.entries(system)])

    def columns(self, system: str) -> dict[str, Spread]:
        """The error rate in each of the recipe's columns of test sets."""
        entries = self.entries(system)
        return {
            column: Spread.of([sum(e["sets"][n]["wer"] for n in sets) / len(sets) for e in entries])
            for column, sets in self.first.results["columns"].items()
        }


def _bearing_settings(run: Run) -> dict[str, str]:
    """Without the seed, and without the keys that say only how the work is shared or shown."""
    return {k: v for k, v in run.settings.items() if k.partition(".")[0] not in _NO_BEARING}


def _experiment(run: Run) -> Hashable:
    """What runs must share to be averaged: the settings, the systems and the test data."""
    results = run.results
    sets = results["systems"][results["best"]]["sets"]
    return (
        frozenset(_bearing_settings(run).items()),
        frozenset(results["systems"]),
        frozenset((name, counts["words"]) for name, counts in sets.items()),
        frozenset((name, tally["digest"]) for name, tally in run.findings["tallies"].items()),
        frozenset((name, *members) for name, members in results["columns"].items()),
    )


def _split(labels: Sequence[str], key: Callable[[str], Hashable]) -> list[list[str]]:
    parts: dict[Hashable, list[str]] = {}
    for label in labels:
        parts.setdefault(key(label), []).append(label)
    return [*parts.values()]


def merge_seeds(runs: Mapping[str, Run]) -> list[Repeats]:
    """In the order in which each experiment is first given.

    No seed counts twice. Where one recurs, as in a sweep that was run again, only the runs that lie
    in one folder are merged, and only if their seeds all differ.
    """

    def seed(label: str) -> str:
        return runs[label].settings.get("seed", "")

    def apart(labels: list[str], keys: Sequence[Callable[[str], Hashable]]) -> list[list[str]]:
        seeds = {*map(seed, labels)} - {""}
        if len(seeds) == len(labels) or not keys:
            return [labels]
        return [part for some in _split(labels, keys[0]) for part in apart(some, keys[1:])]

    alike = _split([*runs], lambda label: _experiment(runs[label]))
    merged = [part for some in alike for part in apart(some, [lambda x: Path(x).parent, str])]
    merged.sort(key=lambda labels: [*runs].index(labels[0]))
    return [
        Repeats({label: runs[label] for label in sorted(labels, key=seed)}) for labels in merged
    ]
