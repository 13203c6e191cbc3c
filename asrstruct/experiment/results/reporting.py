"""A run's last step: gathering what its page shows, and writing that page."""

from __future__ import annotations

import json
import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from asrstruct.corpora.corpus import Corpus
from asrstruct.experiment.plan import Plan
from asrstruct.experiment.results.example_sounds import RecognisedSets, add_sounds
from asrstruct.experiment.results.head_weights import weights_of
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.systems.base import TrainedSystem
from asrstruct.heads.log_linear import LogLinear
from asrstruct.io.atomic import write_text
from asrstruct.report.findings import write_findings
from asrstruct.report.pages import PAGE, run_page
from asrstruct.report.results_file import Results
from asrstruct.report.run import Run
from asrstruct.report.survey import ScoredSets, Snrs, add_speakers, survey

_logger = logging.getLogger(__name__)
_LEVEL = re.compile(r"(?:.*, )?clean|.* (-?\d+) dB")


def _snrs(corpus: Corpus) -> Snrs:
    return {
        (name, utterance.id): int(level[1]) if level[1] else None
        for name, part in corpus.test.items()
        for utterance in part
        if (level := _LEVEL.fullmatch(utterance.condition))
    }


def _speakers(corpus: Corpus) -> dict[tuple[str, str], str]:
    """The pieces of a long recording have names of their own, and so are left out."""
    sets = corpus.test.items()
    return {(name, u.id): u.speaker for name, part in sets for u in part if not u.piece_of}


def _losses(cache: Path, name: str, model: TrainedModel) -> list[list[float]]:
    """Those of the model's stage, or of its numbered stages, that the cache holds."""
    stages = [name, *(f"{name}{fold + 1}" for fold in range(len(model.held_out)))]
    files = (cache / f"{stage}-{model.key}" / "losses.json" for stage in stages)
    return [json.loads(file.read_text()) for file in files if file.is_file()]


def write_report(
    plan: Plan,
    corpus: Corpus,
    trained: Mapping[str, TrainedModel],
    systems: Sequence[TrainedSystem],
    results: Results,
    scored: ScoredSets,
    recognised: RecognisedSets,
) -> None:
    """The results are on disk by now, and no failure here makes the run fail."""
    try:
        findings = survey(results, scored, _snrs(corpus), plan.report.examples)
        add_speakers(findings, scored[results["best"]], _speakers(corpus))
        findings["set_weights"] = corpus.weights
        findings["notes"] += add_sounds(findings["examples"], corpus, recognised)
        losses = {name: _losses(plan.cache, name, model) for name, model in trained.items()}
        findings["losses"] = {name: by_epoch for name, by_epoch in losses.items() if by_epoch}
        findings["weights"] = {
            system.name: weights_of(system.head)
            for system in systems
            if isinstance(system.head, LogLinear) and "epoch" in system.details
        }
        write_findings(plan.out, findings, results)
        write_text(plan.out / PAGE, run_page(Run.read(plan.out)))
    except Exception as error:
        _logger.debug("The report failed.", exc_info=True)
        _logger.warning(
            "%s was not written (%s: %s). The results and the model are whole.",
            *(plan.out / PAGE, type(error).__name__, error),
        )
    else:
        _logger.info("The report is %s", plan.out / PAGE)
