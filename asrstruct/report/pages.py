"""The HTML of a run, and of a comparison. The templates escape all that they are given."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from asrstruct.report import curves
from asrstruct.report.charts import axis_for
from asrstruct.report.comparison import Comparison
from asrstruct.report.experts import mixture_section
from asrstruct.report.headline import NOT_KEPT, NOT_KEPT_MEANS, Headline, headline
from asrstruct.report.intervals import group_count
from asrstruct.report.panels import panel
from asrstruct.report.rates import rates_of
from asrstruct.report.results_file import featured, featured_head, kept_its_start, unit_of
from asrstruct.report.run import Run
from asrstruct.report.tables.grid import Grid
from asrstruct.report.tables.published import published_grids
from asrstruct.report.tables.seeds import Repeats
from asrstruct.report.word_pairs import verdict

PAGE = "report.html"
_TEMPLATES = Path(__file__).with_name("templates")
_SIGNATURE = '<meta name="generator" content="asrstruct">'


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    script = (_TEMPLATES / "playhead.js").read_text(encoding="utf-8")
    environment.globals |= {
        "signature": _SIGNATURE,
        "style": (_TEMPLATES / "page.css").read_text(encoding="utf-8"),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "axis_for": axis_for,
        "verdict": verdict,
        "not_kept": NOT_KEPT,
        "not_kept_means": NOT_KEPT_MEANS,
        "colours": curves.MOST_LINES,
    }
    environment.tests["at_start"] = kept_its_start
    return environment


def _render(template: str, **values: Any) -> str:
    """A file name that is not UTF-8 shows its bytes."""
    page = _environment().get_template(template).render(values)
    return page.encode(errors="backslashreplace").decode()


def is_page(path: Path) -> bool:
    """Whether a file is one of these pages, or is empty."""
    with path.open("rb") as file:
        start = file.read(1000)
    return not start or _SIGNATURE.encode() in start


def run_page(run: Run) -> str:
    results, findings, systems = run.results, run.findings, run.results["systems"]
    by_merit = sorted(systems, key=lambda name: systems[name]["dev"]["smoothed_wer"])
    return _render(
        "run.html",
        name=run.settings.get("name", "run"),
        unit=unit_of(results),
        best=results["best"],
        lead=headline(results, run),
        published=[*published_grids(Repeats({"": run}))],
        head=featured_head(results),
        featured=featured(results),
        systems=systems,
        rates=rates_of(run),
        groups=group_count(findings["tallies"]),
        notes=[*(results.get("notes") or ()), *findings["notes"]],
        levels=curves.by_level(findings["levels"]),
        noise_charts=curves.noise_charts(run),
        confidence=results.get("confidence"),
        reliability_charts=curves.reliability_charts(run),
        network_charts=curves.network_charts(run),
        head_charts=[*curves.head_charts(run)],
        weights={n: findings["weights"][n] for n in by_merit if n in findings["weights"]},
        mixtures={n: mixture_section(systems[n]) for n in by_merit if systems[n].get("experts")},
        confusions=findings["confusions"],
        panels=[*map(panel, findings["examples"])],
        settings={k: v for k, v in run.settings.items() if not k.startswith("cluster.")},
    )


def comparison_page(
    comparison: Comparison, leads: Sequence[Headline], grids: Sequence[Grid]
) -> str:
    """The first of the ``grids`` is the table over seeds, and the rest have published figures."""
    units = dict.fromkeys(unit_of(run.results) for run in comparison.runs.values())
    return _render(
        "comparison.html", comparison=comparison, leads=leads, grids=grids, unit=" or ".join(units)
    )
