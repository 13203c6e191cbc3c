"""The sentences at the top of a run's results: what was chosen, and whether its gain is real."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from asrstruct.report.rates import stated_gain
from asrstruct.report.results_file import Results, kept_its_start, unit_of
from asrstruct.report.run import Run
from asrstruct.report.tables.seeds import Repeats
from asrstruct.report.tables.significance import difference

NOT_KEPT = "not kept"
NOT_KEPT_MEANS = (
    "Not kept: training removed too few development errors, so the head has its starting weights."
)


class Headline(NamedTuple):
    """``is_warning`` says that the ``verdict`` denies a gain which the reader might assume."""

    choice: str
    verdict: str
    is_warning: bool

    def __str__(self) -> str:
        return f"{self.choice} {self.verdict}".rstrip()


def gain_text(system: Mapping[str, Any]) -> str:
    """A system's entry in a table's column of gains."""
    gain = stated_gain(system.get("gain"))
    return NOT_KEPT if kept_its_start(system) else gain.text(".1f") if gain else ""


def _verdict(system: Mapping[str, Any], base: Mapping[str, Any]) -> tuple[str, bool]:
    gain = stated_gain(system.get("gain"))
    if kept_its_start(system):
        return "Its training was not kept: it has its starting weights, and has no gain.", True
    if not base["average"]:
        return "Its base makes no test errors, so no gain can be measured.", True
    if gain is None:
        return "Its gain has no interval, so it may be within the noise.", True
    if gain.low == gain.high == 0:
        return "It makes as many test errors as its base, so any gain is within the noise.", True
    change = f"{abs(gain.value):.1f}% {'more' if gain.value < 0 else 'fewer'} errors"
    if gain.low == gain.high:
        return f"It makes {change}, on too little speech to tell that from the noise.", True
    interval = f"the gain's 95% interval is {gain.bounds('.1f')}"
    if gain.sign > 0:
        return f"It makes {change}, and {interval}.", False
    if gain.sign < 0:
        return f"It is worse than its base: it makes {change}, and {interval}.", True
    return f"Its gain is within the noise: it makes {change}, but {interval}.", True


def _doubt(run: Run, base: str, best: str) -> str:
    """An interval over utterances can leave out zero when only a few speakers gain."""
    repeats = Repeats({"": run})
    change = difference(repeats, base, repeats, best) if run.knows_speakers else None
    if change is None or change.p is None or change.is_significant:
        return ""
    return f" Over the test speakers, though, it is within the noise (p = {change.p:.2f})."


def headline(results: Results, run: Run | None = None) -> Headline:
    """With the ``run`` of these results, a gain must also hold over its speakers."""
    systems, best = results["systems"], results["best"]
    choice = (
        f"{best} is best on development data. Its {unit_of(results).lower()} on the test data is "
        f"{systems[best]['average']:.2f}%"
    )
    if base := systems[best].get("base"):
        choice += f", against {systems[base]['average']:.2f}% for its base, {base}."
        verdict, is_warning = _verdict(systems[best], systems[base])
        doubt = _doubt(run, base, best) if run and not is_warning else ""
        return Headline(choice, verdict + doubt, is_warning or bool(doubt))
    heads = [system for system in systems.values() if system.get("base")]
    if not heads:
        return Headline(f"{choice}.", "", False)
    ending = "kept: each has its starting weights" if all(map(kept_its_start, heads)) else "chosen"
    return Headline(f"{choice}.", f"No head was {ending}.", True)
