"""What a page shows of a mixture: its chain, and the training data that each expert took."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from asrstruct.report import curves
from asrstruct.report.rates import stated_gain

_MOST_EXPERTS, _MOST_ROWS = 12, 100


class Takings(NamedTuple):
    """Each row has a speaker or a condition, its lists, and the experts' percentages of them."""

    experts: list[str]
    rows: list[tuple[str, int, list[float]]]
    left_out: int


def takings(experts: Sequence[Mapping[str, int]]) -> Takings:
    """From each expert's counts, the largest first. Rows are grouped by their main expert."""
    columns = {str(n): Counter(taken) for n, taken in enumerate(experts[:_MOST_EXPERTS], 1)}
    if rest := experts[_MOST_EXPERTS:]:
        columns["others"] = sum(map(Counter, rest), Counter())
    totals = sum(columns.values(), Counter[str]())
    rows = [
        (label, total, [100 * taken[label] / total for taken in columns.values()])
        for label, total in totals.most_common(_MOST_ROWS)
    ]
    rows.sort(key=lambda row: (row[2].index(max(row[2])), -max(row[2]), row[0]))
    return Takings([*columns], rows, len(totals) - len(rows))


def mixture_section(system: Mapping[str, Any]) -> dict[str, Any]:
    experts = [(sum(taken.values()), [*taken.items()]) for taken in system["experts"]]
    return {
        "experts": [(size, taken) for size, taken in experts if size],
        "takings": {by: takings(own) for by, own in (system.get("experts_by") or {}).items()},
        "charts": curves.chain_charts(system["sweeps"]) if system.get("sweeps") else [],
        "single": system.get("expert"),
        "gain": stated_gain(system.get("expert_gain")),
    }
