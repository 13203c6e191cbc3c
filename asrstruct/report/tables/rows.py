"""A row for each system of each experiment, as numbers and as text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from asrstruct.report.headline import NOT_KEPT, NOT_KEPT_MEANS, Headline, headline
from asrstruct.report.results_file import kept_its_start, unit_of
from asrstruct.report.tables.grid import Grid, printable
from asrstruct.report.tables.seeds import Repeats, Spread
from asrstruct.report.tables.setting_columns import setting_columns
from asrstruct.report.tables.significance import LEVEL, Difference, difference

_OWN_COLUMNS = ("system", "seeds", "chosen", "kept", "dev", "average", "base", "gain", "difference")


@dataclass(frozen=True)
class Row:
    """``chosen`` and ``kept`` count seeds. ``change`` is from the ``base``.

    ``difference`` is from the first experiment's system ``against``.
    """

    settings: dict[str, str]
    system: str
    seeds: int
    chosen: int
    kept: int | None
    rates: dict[str, Spread | None]
    base: str | None
    base_rate: float | None
    change: Difference | None
    against: str | None
    difference: Difference | None

    @property
    def gain(self) -> float | None:
        """The percentage of the base's errors that is removed."""
        if self.change is None or not self.base_rate or self.kept == 0:
            return None
        return -100 * self.change.points / self.base_rate + 0.0

    def record(self) -> dict[str, Any]:
        record: dict[str, Any] = {**self.settings, "system": self.system, "seeds": self.seeds}
        for name, rate in self.rates.items():
            record |= zip((name, f"{name}_sd"), rate or (None, None), strict=True)
        record |= {"chosen": self.chosen, "kept": self.kept, "base": self.base, "gain": self.gain}
        record |= _test("gain", None if self.gain is None else self.change)
        points = self.difference.points if self.difference else None
        record |= {"difference_from": self.against, "difference": points}
        return record | _test("difference", self.difference)

    def gain_text(self) -> str:
        if self.gain is None or self.change is None:
            return NOT_KEPT if self.kept == 0 else ""
        some = f" (kept in {self.kept})" if self.kept not in (None, self.seeds) else ""
        return f"{self.gain:.1f}{'†' * self.change.is_significant}{some}"

    def difference_text(self) -> str:
        if self.difference is None:
            return ""
        other = f" (from {self.against})" if self.against != self.system else ""
        return f"{self.difference.points:+.2f}{'‡' * self.difference.is_significant}{other}"


def _test(name: str, change: Difference | None) -> dict[str, Any]:
    is_significant = change.is_significant if change and change.p is not None else None
    return {f"{name}_p": change.p if change else None, f"{name}_significant": is_significant}


def labels_of(experiments: Sequence[Repeats]) -> list[dict[str, str]]:
    """Each experiment's settings that differ, and its folder if those do not tell them apart."""
    columns = setting_columns([repeats.settings for repeats in experiments])
    columns = {f"config.{k}" if k in _OWN_COLUMNS else k: v for k, v in columns.items()}
    if len({*zip(*columns.values(), strict=True)} or {()}) < len(experiments):
        folders = [repeats.label for repeats in experiments]
        if len({*folders}) < len(folders):
            folders = [", ".join(repeats.runs) for repeats in experiments]
        columns = {"run": folders, **columns}
    return [{key: values[n] for key, values in columns.items()} for n in range(len(experiments))]


def _counterpart(first: Repeats, repeats: Repeats, system: str) -> str | None:
    """The first experiment's system of this name. Failing that, the chosen ones are compared."""
    if repeats is first:
        return None
    if system in first.first.results["systems"]:
        return system
    ours, theirs = (one.choices.most_common(1)[0][0] for one in (first, repeats))
    return ours if system == theirs else None


def rows_of(experiments: Sequence[Repeats]) -> Iterator[Row]:
    several = [c for e in experiments if len(c := e.first.results["columns"]) > 1]
    columns = dict.fromkeys(name for own in several for name in own)
    for repeats, settings in zip(experiments, labels_of(experiments), strict=True):
        for system in repeats.first.results["systems"]:
            entries, own = repeats.entries(system), repeats.columns(system)
            taken = {*_OWN_COLUMNS, *settings}
            by_column = {f"test {n}" if n in taken else n: own.get(n) for n in columns}
            rates = {"dev": repeats.dev(system), **by_column, "average": repeats.average(system)}
            # A head on several models starts from the best of them, which a seed can change.
            bases = [entry.get("base") for entry in entries]
            base = min(filter(None, bases), key=lambda b: repeats.dev(b).mean, default=None)
            against = _counterpart(experiments[0], repeats, system)
            found = difference(experiments[0], against, repeats, system) if against else None
            yield Row(
                settings=settings,
                system=system,
                seeds=len(entries),
                chosen=repeats.choices[system],
                kept=sum(not kept_its_start(entry) for entry in entries) if base else None,
                rates=rates,
                base=base,
                base_rate=repeats.average(base).mean if base else None,
                change=difference(repeats, base, repeats, system) if base else None,
                against=against if found else None,
                difference=found,
            )


def _over_seeds(row: Row) -> Headline:
    choice = (
        f"{row.system} is best on development data with {row.chosen} of {row.seeds} seeds, and has "
        f"{row.rates['average']}% errors on the test data."
    )
    if row.base is None:
        return Headline(choice, "", False)
    if row.kept == 0:
        return Headline(choice, "Its training was not kept with any seed.", True)
    if row.gain is None or row.change is None or not row.change.is_significant:
        return Headline(choice, f"Its gain over {row.base} is within the noise.", True)
    if row.gain < 0:
        return Headline(choice, f"It is significantly worse than its base, {row.base}.", True)
    return Headline(choice, f"Its gain over {row.base} is significant.", False)


def headlines_of(experiments: Sequence[Repeats], rows: Sequence[Row]) -> Iterator[Headline]:
    """One for each experiment, on the system that most of its seeds chose."""
    for repeats, labels in zip(experiments, labels_of(experiments), strict=True):
        best = repeats.choices.most_common(1)[0][0]
        row = next(row for row in rows if (row.settings, row.system) == (labels, best))
        own = _over_seeds(row) if row.seeds > 1 else headline(repeats.first.results, repeats.first)
        about = ", ".join(f"{key}={value}" for key, value in labels.items() if value)
        yield own._replace(choice=printable(f"{about}: {own.choice}" if about else own.choice))


def _notes(experiments: Sequence[Repeats], rows: Sequence[Row]) -> Iterator[str]:
    units = " or ".join(dict.fromkeys(unit_of(e.first.results) for e in experiments))
    counts = {row.seeds for row in rows}
    spread = ": the mean ± the standard deviation over the seeds" if counts != {1} else ""
    yield f"{units}s in percent{spread}."
    yield "Chosen: the number of seeds with which the system is best on development data."
    runs = [run for repeats in experiments for run in repeats.runs.values()]
    known = [run.knows_speakers for run in runs]
    test = f"p < {LEVEL} over the test {'speakers' if any(known) else 'utterances'}"
    test += " and the seeds together" * (counts != {1})
    if any(row.base for row in rows):
        yield f"Gain: percent of the base's errors removed; † is significant, with {test}."
    if any(row.kept not in (None, row.seeds) for row in rows):
        yield NOT_KEPT_MEANS
    if any(row.difference for row in rows):
        yield f"Difference: in points, from the first block; ‡ is significant, with {test}."
    if 1 in counts:
        yield "With one seed, the randomness of training is not measured."
    if any(change and change.p is None for row in rows for change in (row.change, row.difference)):
        yield "Some changes are untested, as their runs lack the errors of two or more utterances."
    if any(row.difference is None and _is_shared(experiments, rows, row) for row in rows):
        yield "No difference is given where the references are not known to be the first block's."
    if not all(known):
        yield "Some runs predate the recording of speakers; running them again adds those."
    elif any(len({*t["speakers"]}) == 1 for run in runs for t in run.findings["tallies"].values()):
        yield "In a test set of one speaker, utterances stand in for speakers."
    for note in runs[0].results.get("notes") or ():
        if all(note in (run.results.get("notes") or ()) for run in runs):
            yield note


def _is_shared(experiments: Sequence[Repeats], rows: Sequence[Row], row: Row) -> bool:
    """Whether a row after the first block has a system that the first block has too."""
    is_later = row.settings != rows[0].settings
    return is_later and row.system in experiments[0].first.results["systems"]


def grid_of(experiments: Sequence[Repeats], rows: Sequence[Row]) -> Grid:
    """Without the columns that would be empty."""
    is_one_set = all(len(repeats.first.results["columns"]) == 1 for repeats in experiments)
    cells = [
        {**row.settings, "system": row.system, "seeds": str(row.seeds), "chosen": str(row.chosen)}
        | {name: str(rate or "") for name, rate in row.rates.items()}
        | {"base": row.base or "", "gain": row.gain_text(), "difference": row.difference_text()}
        for row in rows
    ]
    names = [name for name in cells[0] if any(row[name] for row in cells)]
    return Grid(
        header=["test" if name == "average" and is_one_set else name for name in names],
        rows=[[row[name] for name in names] for row in cells],
        is_text=[name in (*rows[0].settings, "system", "base") for name in names],
        notes=[*_notes(experiments, rows)],
        breaks=[n for n in range(1, len(rows)) if rows[n].settings != rows[n - 1].settings],
    )
