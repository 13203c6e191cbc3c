"""Reading ``results.json``, and checking the parts of it that a page shows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from asrstruct.errors import InputError
from asrstruct.io.json_file import read_json

Results = Mapping[str, Any]

# In these shapes, "*" is any key, and a key that ends in "?" may be absent or null.
_COUNTS = dict.fromkeys(("words", "sub", "del", "ins"), int) | {"wer": float}
_GAIN = dict.fromkeys(("percent", "low", "high"), float)
_SYSTEM = {
    "base?": str,
    "average": float,
    "sets": {"*": {**_COUNTS, "conditions?": {"*": _COUNTS}}},
    "dev": {"wer": float, "smoothed_wer": float},
    "gain?": _GAIN,
    "expert_gain?": _GAIN,
    "expert?": str,
    "epoch?": int,
    "dev_wer_by_epoch?": [float],
    "loss_by_epoch?": [float],
    "solver?": [{"*": float}],
    "sweeps?": [{"experts": int, "objective": float}],
    "experts?": [{"*": int}],
}
_RESULTS = {
    "best": str,
    "systems": {"*": _SYSTEM},
    "columns": {"*": [str]},
    "unit?": str,
    "notes?": [str],
}
_KINDS = {dict: "an object", list: "a list", str: "text", int: "a count", float: "a number"}


def _fits(value: object, kind: type) -> bool:
    if isinstance(value, int) and kind in (int, float):
        return (0 if kind is int else -(2**63)) <= value < 2**63
    return isinstance(value, kind)


def _misfits(value: Any, shape: Any, place: str) -> Iterator[str]:
    kind = shape if isinstance(shape, type) else type(shape)
    if not _fits(value, kind):
        yield f"{place} is {'missing' if value is None else 'not ' + _KINDS[kind]}"
    elif isinstance(shape, list):
        for number, item in enumerate(value):
            yield from _misfits(item, shape[0], f"{place}[{number}]")
    elif isinstance(shape, dict):
        for key, own in (dict.fromkeys(value, shape["*"]) if "*" in shape else shape).items():
            name = key if "*" in shape else key.removesuffix("?")
            if name == key or value.get(name) is not None:
                yield from _misfits(value.get(name), own, f"{place}.{name}".lstrip("."))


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
    if problem := next(_misfits(results, _RESULTS, ""), "") or next(_contradictions(results), ""):
        raise InputError(f"{path}: damaged: {problem}")
    return results


def unit_of(results: Results) -> str:
    """The name of the error rate."""
    return f"{results.get('unit') or 'Word'} error rate"


def featured_head(results: Results) -> str | None:
    """The system with a base that is best on development data.

    Of those that made the very errors of their base, none is taken if there is another.
    """
    systems = results["systems"]
    if systems[results["best"]].get("base"):
        return results["best"]

    def rank(name: str) -> tuple[bool, float]:
        own = systems[name]
        return own["sets"] == systems[own["base"]]["sets"], own["dev"]["smoothed_wer"]

    return min((name for name in systems if systems[name].get("base")), key=rank, default=None)


def featured(results: Results) -> list[str]:
    """The systems whose errors are shown in detail: that head's base, the head, and the best."""
    head = featured_head(results)
    pair = [results["systems"][head]["base"], head] if head else []
    return [*dict.fromkeys([*pair, results["best"]])]
