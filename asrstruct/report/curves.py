"""The charts of a run: errors against noise, reliability, training, and a mixture's chain."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from asrstruct.report.charts import Chart, chart
from asrstruct.report.findings import Level
from asrstruct.report.results_file import featured
from asrstruct.report.run import Run

MOST_LINES = 6
"""There are as many colours."""


def by_level(levels: Sequence[Level]) -> dict[str, dict[str, float]]:
    """Each system's rate at each noise level, the cleanest first, over all the words there."""
    rates: dict[str, dict[str, float]] = {}
    for snr in sorted({x["snr"] for x in levels}, key=lambda s: (s is not None, -(s or 0))):
        at_snr = [level for level in levels if level["snr"] == snr]
        words = max(sum(level["words"] for level in at_snr), 1)
        rates["clean" if snr is None else str(snr)] = {
            system: 100 * sum(level["errors"][system] for level in at_snr) / words
            for system in at_snr[0]["errors"]
        }
    return rates


def noise_charts(run: Run) -> list[Chart]:
    """All the sets together, and each column of the results, on one scale.

    Where there are colours enough, each HMM is shown, and the best system on it.
    """
    levels, systems = run.findings["levels"], run.results["systems"]
    ranked = sorted(systems, key=lambda name: systems[name]["dev"]["smoothed_wer"])
    best_on = {systems[name].get("base"): name for name in reversed(ranked)}
    hmms = [name for name in systems if not systems[name].get("base")]
    wanted = [*featured(run.results), *hmms, *(best_on[name] for name in hmms if name in best_on)]
    shown = [name for name in systems if name in [*dict.fromkeys(wanted)][:MOST_LINES]]
    parts = {"All test sets": by_level(levels)}
    for column, sets in run.results["columns"].items() if len(run.results["columns"]) > 1 else ():
        parts[column] = by_level([level for level in levels if level["set"] in sets])
    parts = {title: rates for title, rates in parts.items() if len(rates) > 1}
    scale = [0.0, *(at[s] for rates in parts.values() for at in rates.values() for s in shown)]
    return [
        chart(
            title,
            "SNR in dB",
            {s: dict(enumerate(at[s] for at in rates.values())) for s in shown},
            [*rates],
            up_to=scale,
        )
        for title, rates in parts.items()
    ]


def reliability_charts(run: Run) -> list[Chart]:
    """How often the test words of each confidence are right, and how many words those are."""
    if not (judged := (run.results.get("confidence") or {}).get("all")) or not judged["bins"]:
        return []
    kinds = {"confidences": judged["bins"], "posteriors": judged["posteriors"]["bins"]}

    def series(value: Callable[[Mapping[str, float]], float]) -> dict[str, dict[float, float]]:
        return {
            name: {100 * x["confidence"]: value(x) for x in bins if 0 <= x["confidence"] <= 1}
            for name, bins in kinds.items()
        }

    right = series(lambda one: 100 * one["right"]) | {"perfect": {0.0: 0.0, 100.0: 100.0}}
    return [
        chart("Reliability: words that are right, %", "confidence, %", right),
        chart("Words", "confidence, %", series(lambda one: one["words"]), up_to=[0], span=[0, 100]),
    ]


def network_charts(run: Run) -> list[Chart]:
    return [
        chart(
            f"{model}: training loss",
            "epoch",
            {f"network {n}": dict(enumerate(loss, 1)) for n, loss in enumerate(networks, 1)},
        )
        for model, networks in run.findings["losses"].items()
    ]


def _objective(system: Mapping[str, Any]) -> list[float]:
    """Adam's loss, or the first thing that a solver records."""
    records = system.get("solver") or ()
    return system.get("loss_by_epoch") or [next(iter(row.values())) for row in records if row]


def head_charts(run: Run) -> Iterator[Chart]:
    """Two charts for the heads on the same models."""
    groups: dict[str, dict[str, Any]] = {}
    for name, system in run.results["systems"].items():
        if system.get("dev_wer_by_epoch"):
            models = name.rpartition("+")[0]
            groups.setdefault(models, {})[name.rpartition("+")[2]] = system
    for models, heads in groups.items():
        errors = {name: dict(enumerate(head["dev_wer_by_epoch"])) for name, head in heads.items()}
        kept = {name: head.get("epoch") for name, head in heads.items()}
        yield chart(f"Heads on {models}: development errors, %", "epoch", errors, marked=kept)
        losses = {
            name: {epoch: 100 * loss / values[0] for epoch, loss in enumerate(values, 1)}
            for name, head in heads.items()
            for values in [_objective(head) if any(_objective(head)[:1]) else []]
        }
        if any(losses.values()):
            yield chart(f"Heads on {models}: training loss, % of epoch 1", "epoch", losses)


def chain_charts(sweeps: Sequence[Mapping[str, float]]) -> list[Chart]:
    experts, objective = (
        {key: {number: sweep[key] for number, sweep in enumerate(sweeps, 1)}}
        for key in ("experts", "objective")
    )
    return [
        chart("Number of experts", "sweep", experts, up_to=[0]),
        chart("The sampler's objective", "sweep", objective),
    ]
