"""A recipe from end to end."""

from __future__ import annotations

import logging
from typing import Any

from asrstruct.errors import InputError
from asrstruct.experiment.acoustic_stage import TrainedModel
from asrstruct.experiment.decoding import decode_tests
from asrstruct.experiment.plan import Plan
from asrstruct.experiment.results import score_systems
from asrstruct.experiment.run_folder import claim, write_run
from asrstruct.experiment.systems import System, head_systems, hmm_system
from asrstruct.experiment.vocabulary import Vocabulary
from asrstruct.experiment.workspace import Workspace
from asrstruct.formats.audio import import_torchaudio
from asrstruct.recognizer import Recognizer

_logger = logging.getLogger(__name__)


def prepare(plan: Plan) -> Workspace:
    """Check the corpus and compute all features, so that bad data shows before any training."""
    corpus = plan.corpus(plan.cache)
    vocabulary = Vocabulary(corpus, plan.grammar)
    work = Workspace(corpus, vocabulary, plan.cache, plan.device, plan.seed, plan.cross_fit)
    for note in [*corpus.notes, *vocabulary.notes]:
        _logger.info("%s", note)
    features, problems = plan.acoustic["gmm"].features.at(corpus.sample_rate), []
    for name in work.sets:
        try:
            work.features(name, features)
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(problems)
    return work


def train_systems(plan: Plan, work: Workspace) -> list[System]:
    """Every system, each after its base. None of this reads the test sets' results."""
    trained: dict[str, TrainedModel] = {}
    hmms, systems = {}, []
    for name, stage in plan.acoustic.items():
        trained[name] = stage.train(work, trained)
        hmms[name] = hmm_system(plan, work, name, trained[name])
        systems += [hmms[name], *head_systems(plan, work, {name: hmms[name]})]
    if plan.combine and len(hmms) > 1:
        systems += head_systems(plan, work, hmms)
    return systems


def run_recipe(config: dict[str, Any]) -> dict[str, Any]:
    """Train, test, write the run folder, and return the content of its ``results.json``."""
    plan = Plan.read(config)
    import_torchaudio()
    with claim(plan.out):
        work = prepare(plan)
        corpus, systems = work.corpus, train_systems(plan, work)
        best = min(systems, key=lambda system: system.merit)

        hypotheses = {}
        for system, found in decode_tests(work, systems).items():
            words = iter(found)
            hypotheses[system] = {
                name: {u.id: next(words) for u in part} for name, part in corpus.test.items()
            }
        notes = [*corpus.notes, *work.vocabulary.notes]
        if too_short := systems[0].search.trained["gmm"].too_short:
            notes.append(
                f"Training utterances skipped as too short for their transcripts: "
                f"{len(too_short)}, such as {too_short[0]}."
            )
        results = {
            "best": best.name,
            "systems": score_systems(corpus, systems, hypotheses),
            "columns": corpus.columns,
            "too_short": too_short,
            "notes": notes,
        }
        references = {name: {u.id: u.words for u in part} for name, part in corpus.test.items()}
        recognizer = Recognizer(best.head, work.vocabulary.lm, plan.pruning)
        write_run(plan.out, config, references, hypotheses, recognizer, results)
    _logger.info("The results and the model are in %s", plan.out)
    return results
