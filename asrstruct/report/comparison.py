"""Several runs side by side. Differences are from the first."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from asrstruct.report.intervals import Estimate
from asrstruct.report.rates import Pairing, Rates, rates_of
from asrstruct.report.run import Run

_ABSENT = "(absent)"


class Row(NamedTuple):
    system: str
    run: str
    is_best: bool
    rates: Rates
    difference: Estimate | None


@dataclass(frozen=True)
class Comparison:
    """``best`` has a row for each run's best system, and ``rows`` one for each system of each run.

    ``settings`` has each run's value of the keys that differ.
    """

    runs: Mapping[str, Run]
    best: list[Row]
    rows: list[Row]
    settings: dict[str, list[str]]
    notes: list[str]

    @classmethod
    def of(cls, runs: Mapping[str, Run]) -> Comparison:
        (first_label, first), *others = runs.items()
        pairings = {label: Pairing.of(first, run) for label, run in others}
        rates = {label: rates_of(run) for label, run in runs.items()}

        def row(label: str, system: str, against: str) -> Row:
            pairing, difference = pairings.get(label), None
            if pairing and against in rates[first_label]:
                difference = pairing.difference(against, system)
            is_best = system == runs[label].results["best"]
            return Row(system, label, is_best, rates[label][system], difference)

        systems = dict.fromkeys(system for table in rates.values() for system in table)
        notes = []
        for label, pairing in pairings.items():
            if pairing is None:
                notes.append(
                    f"{label}: its references are not known to be those of {first_label}, so no "
                    "difference is given."
                )
            elif pairing.caveat:
                notes.append(f"{label}: in its differences, {pairing.caveat}.")
        owners: dict[str, list[str]] = {}
        for label, run in runs.items():
            for note in run.findings["notes"]:
                owners.setdefault(note, []).append(label)
        return cls(
            runs,
            [row(label, run.results["best"], first.results["best"]) for label, run in runs.items()],
            [row(label, s, s) for s in systems for label in runs if s in rates[label]],
            _differing([run.settings for run in runs.values()]),
            [*notes, *(f"{', '.join(labels)}: {note}" for note, labels in owners.items())],
        )

    @property
    def columns(self) -> list[str]:
        """The columns of test sets that all the runs have, if there are several."""
        first, *others = (run.results["columns"] for run in self.runs.values())
        shared = [name for name in first if all(other.get(name) == first[name] for other in others)]
        return shared if len(shared) > 1 else []


def _differing(settings: list[dict[str, str]]) -> dict[str, list[str]]:
    """A group that only some of the runs have takes one line, unless they differ inside it."""
    known = [run for run in settings if run]
    groups = [
        {".".join(key.split(".")[:n]) for key in run for n in range(1, key.count(".") + 2)}
        for run in known
    ]

    def value(run: dict[str, str], key: str) -> str:
        inside = any(other.startswith(f"{key}.") for other in run)
        return run.get(key, "(present)" if inside else _ABSENT) if run else "(unknown)"

    found = {}
    for key in dict.fromkeys(key for run in known for key in run):
        if len({run.get(key) for run in known}) > 1:
            parts = key.split(".")
            prefixes = (".".join(parts[:n]) for n in range(1, len(parts)))
            group = next((p for p in prefixes if not all(p in run for run in groups)), key)
            owners = [run for run, names in zip(known, groups, strict=True) if group in names]
            for shown in [group, key] if len({run.get(key) for run in owners}) > 1 else [group]:
                found[shown] = [value(run, shown) for run in settings]
    return found
