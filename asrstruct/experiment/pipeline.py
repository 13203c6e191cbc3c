"""A recipe from end to end."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

from asrstruct.experiment.acoustic_stage import TrainedModel
from asrstruct.experiment.decoding import decode_tests
from asrstruct.experiment.mixtures import mixture_notes, mixture_systems
from asrstruct.experiment.plan import Plan
from asrstruct.experiment.preparation import prepare
from asrstruct.experiment.results import score_systems, trouble_notes
from asrstruct.experiment.run_folder import claim, write_run
from asrstruct.experiment.systems import System, head_systems, hmm_system
from asrstruct.experiment.voting import voting_system
from asrstruct.experiment.workspace import Workspace
from asrstruct.formats.audio import import_torchaudio
from asrstruct.recognizer import Recognizer

_logger = logging.getLogger(__name__)


def train_systems(plan: Plan, work: Workspace) -> list[System]:
    """Every system, each after its base. None of this reads the test sets' results."""
    trained: dict[str, TrainedModel] = {}
    hmms, systems = dict[str, System](), list[System]()

    def heads_on(names: Sequence[str]) -> list[System]:
        heads = [*head_systems(plan, work, {name: hmms[name] for name in names})]
        return [*heads, *mixture_systems(plan, work, heads)]

    for name, stage in plan.acoustic.items():
        trained[name] = stage.train(name, work, trained)
        if stage.tested:
            hmms[name] = hmm_system(work, name, trained[name])
            systems += [hmms[name], *heads_on([name])]
    for names in plan.combinations:
        systems += heads_on(names)
    for names in plan.votes:
        systems.append(voting_system(work, [hmms[name] for name in names]))
    return systems


def run_recipe(config: dict[str, Any]) -> dict[str, Any]:
    """Train, test, write the run folder, and return the content of its ``results.json``."""
    plan = Plan.read(config)
    import_torchaudio()
    with claim(plan.out):
        work = prepare(plan)
        corpus, systems = work.corpus, train_systems(plan, work)
        best = min(systems, key=lambda system: system.merit)

        decoded, hypotheses = decode_tests(work, systems), {}
        for system, found in decoded.items():
            words = iter(found["words"])
            hypotheses[system] = {
                name: {u.id: next(words) for u in part} for name, part in corpus.test.items()
            }
        entries = score_systems(corpus, systems, hypotheses)
        for system, found in decoded.items():
            entries[system] |= {"first_pass": found["troubles"]} if found["troubles"] else {}
        too_short = systems[0].search.base.too_short
        results = {
            "best": best.name,
            "systems": entries,
            "columns": corpus.columns,
            "too_short": too_short,
            "notes": [
                *corpus.notes,
                *work.vocabulary.notes,
                *work.source.notes,
                *trouble_notes(entries, too_short),
                *mixture_notes(plan, systems),
            ],
        }
        references = {name: {u.id: u.words for u in part} for name, part in corpus.test.items()}
        first, *others = [
            (system.head, work.source.for_new_speech(system.search.base))
            for system in best.members or [best]
        ]
        recognizer = Recognizer(*first, [Recognizer(*other) for other in others])
        write_run(plan.out, config, references, hypotheses, recognizer, results)
    _logger.info("The results and the model are in %s", plan.out)
    return results
