"""A finished run, as its folder tells it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from asrstruct.errors import InputError
from asrstruct.evaluation.scoring import Scored
from asrstruct.io.run_marker import is_run_folder
from asrstruct.report.findings import FINDINGS, Findings, read_findings
from asrstruct.report.results_file import Results, read_results
from asrstruct.report.survey import survey
from asrstruct.text.transcripts import read_transcripts

_EXAMPLES = 12
_SET_AT_ONE_LEVEL = re.compile(r"[ABC]_.+_(-?\d{1,3})(?:dB)?|(?:[ABC]_.+_)?clean")
_PLACES = ("out", "cache")


@dataclass(frozen=True)
class Run:
    """``settings`` are the configuration by dotted key, without where the run was written."""

    results: Results
    findings: Findings
    settings: dict[str, str]

    @property
    def knows_speakers(self) -> bool:
        tallies = self.findings["tallies"].values()
        return bool(tallies) and all("speakers" in tally for tally in tallies)

    @classmethod
    def read(cls, folder: Path) -> Run:
        if not is_run_folder(folder):
            raise InputError(f"{folder}: {_why_not(folder)}")
        if not (folder / "results.json").exists():
            raise InputError(f"{folder}: has no results.json, so this run has not finished")
        results = read_results(folder / "results.json")
        findings = read_findings(folder, results) or _from_transcripts(folder, results)
        try:
            settings = _settings(folder / "config.yaml")
        except InputError as error:
            settings = {}
            findings["notes"].append(f"The settings are unknown: {error}")
        return cls(results, findings, settings)


def _why_not(folder: Path) -> str:
    if not folder.is_dir():
        return "is a file; give the run's folder" if folder.exists() else "no such folder"
    inside = sorted(path.parent for path in folder.glob("*/run.json"))
    return "is not a run folder: its run.json is missing or damaged" + (
        f". It holds runs, such as {inside[0]}; name those" if inside else ""
    )


def _flat(value: Any, key: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict) and value:
        for name, inner in value.items():
            yield from _flat(inner, f"{key}.{name}" if key else name)
    else:
        yield key, _plain(value)


def _plain(value: Any) -> str:
    return f"[{', '.join(map(_plain, value))}]" if isinstance(value, list) else str(value)


class _TextLoader(yaml.BaseLoader):
    """Every value stays text. A run writes no aliases, with which a small file could be huge."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            raise yaml.YAMLError
        return super().compose_node(parent, index)


def _settings(path: Path) -> dict[str, str]:
    try:
        config = yaml.load(path.read_bytes(), _TextLoader)
        if isinstance(config, dict):
            return {key: value for key, value in _flat(config, "") if key not in _PLACES}
    except OSError as error:
        raise InputError(f"{path.name} cannot be read ({error.strerror}).") from None
    except (yaml.YAMLError, RecursionError):
        pass
    raise InputError(f"{path.name} is damaged.")


def _recounted(folder: Path, results: Results, name: str) -> dict[str, list[Scored]]:
    """A set's lines by system. They must add up to the errors in ``results.json``."""
    references, found = read_transcripts(folder / "ref" / f"{name}.txt"), {}
    for system, entry in results["systems"].items():
        recognised = read_transcripts(path := folder / "hyp" / system / f"{name}.txt")
        found[system] = [
            Scored.of(key, words, recognised.get(key, (0, ()))[1], f"{name} {key}")
            for key, (_, words) in references.items()
        ]
        stated, counts = entry["sets"][name], [line.counts for line in found[system]]
        totals = sum(count.words for count in counts), sum(count.errors for count in counts)
        if totals != (stated["words"], stated["sub"] + stated["del"] + stated["ins"]):
            raise InputError(f"{path}: counted word by word, its errors are not the run's")
    return found


def _from_transcripts(folder: Path, results: Results) -> Findings:
    """For a folder without a ``report.json``, as earlier releases left them."""
    scored: dict[str, dict[str, list[Scored]]] = {system: {} for system in results["systems"]}
    snrs: dict[tuple[str, str], int | None] = {}
    unread = []
    for name in results["systems"][results["best"]]["sets"]:
        try:
            lines = _recounted(folder, results, name)
        except InputError as error:
            unread.append(error.problems[0].removeprefix(f"{folder}/"))
            continue
        for system, rows in lines.items():
            scored[system][name] = rows
        if level := _SET_AT_ONE_LEVEL.fullmatch(name):
            snr = int(level[1]) if level[1] else None
            snrs |= {(name, line.id): snr for line in lines[results["best"]]}
    findings = survey(results, scored, snrs, _EXAMPLES)
    findings["set_weights"] = _recovered_weights(results)
    findings["notes"].append(
        f"This folder has no {FINDINGS} for these results, so there is no audio, and no weights or "
        "networks' curves. Its speakers are unknown, so intervals of error rates draw single "
        "utterances, and may be too narrow. Training again from the cache adds all these."
    )
    if unread:
        findings["notes"].append(
            f"Sets without intervals, confusions or examples: {len(unread)}. {unread[0]}."
        )
    return findings


def _recovered_weights(results: Results) -> dict[str, float] | None:
    """Equal weights, or else the only weights of the columns, that give the stated averages."""
    if gives_averages(weights := equal_weights(results), results):
        return weights
    systems, columns = results["systems"].values(), [*results["columns"].values()]
    rates = [[np.mean([s["sets"][n]["wer"] for n in sets]) for sets in columns] for s in systems]
    sums = [system["average"] for system in systems]
    shares, _, rank, _ = np.linalg.lstsq([*rates, [1.0] * len(columns)], [*sums, 1.0], rcond=1e-9)
    weights = {n: float(x) / len(c) for x, c in zip(shares, columns, strict=True) for n in c}
    return weights if rank == len(columns) and gives_averages(weights, results) else None


def equal_weights(results: Results) -> dict[str, float]:
    """For the sets in the table's columns."""
    names = dict.fromkeys(name for members in results["columns"].values() for name in members)
    return {name: 1 / len(names) for name in names}


def gives_averages(weights: dict[str, float], results: Results) -> bool:
    """Whether these weights of the sets are the ones behind every system's official average."""
    return all(
        system["sets"].keys() >= weights.keys()
        and math.isclose(
            sum(weight * system["sets"][name]["wer"] for name, weight in weights.items()),
            system["average"],
            abs_tol=1e-9,
        )
        for system in results["systems"].values()
    )
