"""Reading ``results.json``, and checking the parts of it that a page shows."""
# ruff: noqa: UP013

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypedDict

from asrstruct.errors import InputError
from asrstruct.io.json_file import read_json
from asrstruct.io.schema import Count, Number, misfits

Results = Mapping[str, Any]

# misfits reads these annotations, so this module does not postpone them.
_Counts = TypedDict(
    "_Counts", {"words": Count, "sub": Count, "del": Count, "ins": Count, "wer": Number}
)
_Dev = TypedDict("_Dev", {"wer": Number, "smoothed_wer": Number})
_Gain = TypedDict("_Gain", {"percent": Number, "low": Number, "high": Number})
_Sweep = TypedDict("_Sweep", {"experts": Count, "objective": Number})
_Bin = TypedDict("_Bin", {"words": Count, "confidence": Number, "right": Number})
_Quality = TypedDict("_Quality", {"nce": Number | None, "ece": Number | None, "bins": list[_Bin]})
_Pair = TypedDict("_Pair", {"examples": Count})
_Words = TypedDict("_Words", {"words": Count, "wrong": Count})


class _Judged(_Quality, _Words):
    posteriors: _Quality


class _Confidence(TypedDict):
    dev: _Words
    all: _Judged
    sets: dict[str, _Judged]


class _Set(_Counts):
    conditions: dict[str, _Counts] | None


class _System(TypedDict):
    base: str | None
    average: Number
    sets: dict[str, _Set]
    dev: _Dev
    gain: _Gain | None
    expert_gain: _Gain | None
    expert: str | None
    epoch: Count | None
    pairs: dict[str, _Pair] | None
    dev_wer_by_epoch: list[Number] | None
    loss_by_epoch: list[Number] | None
    solver: list[dict[str, Number]] | None
    sweeps: list[_Sweep] | None
    experts: list[dict[str, Count]] | None
    experts_by: dict[str, list[dict[str, Count]]] | None


class _Results(TypedDict):
    best: str
    systems: dict[str, _System]
    columns: dict[str, list[str]]
    unit: str | None
    notes: list[str] | None
    confidence: _Confidence | None


def _contradictions(results: Results) -> Iterator[str]:
    systems = results["systems"]
    for name in (results["best"], *(system.get("base") for system in systems.values())):
        if name is not None and name not in systems:
            yield f"it names a system {name} that it does not hold"
    sets = systems[results["best"]]["sets"]
    for name, system in systems.items():
        if not sets or system["sets"].keys() != sets.keys():
            yield f"{name} has no test sets, or not those of the other systems"
        rates = [system["average"], *(counts["wer"] for counts in system["sets"].values())]
        if not all(math.isfinite(rate) and rate >= 0 for rate in rates):
            yield f"an error rate of {name} is negative or not finite"
    for column, members in results["columns"].items():
        if not members or not sets.keys() >= {*members}:
            yield f"the column {column} names no set, or one that has no results"


def read_results(path: Path) -> Results:
    results = read_json(path)
    if problem := next(misfits(results, _Results), "") or next(_contradictions(results), ""):
        raise InputError(f"{path}: damaged: {problem}")
    return results


def unit_of(results: Results) -> str:
    """The name of the error rate."""
    return f"{results.get('unit') or 'Word'} error rate"


def kept_its_start(system: Mapping[str, Any]) -> bool:
    """Whether a head has its starting weights, or a rescorer of word pairs has no classifier."""
    if pairs := system.get("pairs"):
        return not any(pair.get("kept") for pair in pairs.values())
    return bool(system.get("base")) and (system.get("epoch") == 0 or pairs == {})


def featured_head(results: Results) -> str | None:
    """The system with a base that is best on development data.

    Of those that made the very errors of their base, none is taken if there is another.
    """
    systems = results["systems"]
    if systems[results["best"]].get("base"):
        return results["best"]

    def rank(name: str) -> tuple[bool, float]:
        head = systems[name]
        return head["sets"] == systems[head["base"]]["sets"], head["dev"]["smoothed_wer"]

    return min((name for name in systems if systems[name].get("base")), key=rank, default=None)


def featured(results: Results) -> list[str]:
    """The systems whose errors are shown in detail: that head's base, the head, and the best."""
    head = featured_head(results)
    pair = [results["systems"][head]["base"], head] if head else []
    return [*dict.fromkeys([*pair, results["best"]])]
