"""A recipe from end to end."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from safetensors import SafetensorError

from asrstruct.audio.bandwidth import training_bandwidth
from asrstruct.audio.resampling import import_torchaudio
from asrstruct.cluster.ranks import RankInfo
from asrstruct.cluster.team import check_devices, lead, serve
from asrstruct.errors import InputError
from asrstruct.evaluation.scoring import RecognisedWord, Scored
from asrstruct.experiment.acoustic.ctc import CtcStage
from asrstruct.experiment.plan import Plan
from asrstruct.experiment.preparation import prepare, with_corpus
from asrstruct.experiment.results.confidences import calibrate, confidence_results
from asrstruct.experiment.results.decoding import decode_tests
from asrstruct.experiment.results.reporting import write_report
from asrstruct.experiment.results.run_folder import UNALIGNED, claim, write_list, write_run
from asrstruct.experiment.results.scores import (
    log_unaligned,
    out_of_vocabulary,
    score_systems,
    search_notes,
    unaligned,
    unaligned_list,
    vocabulary_notes,
)
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.experiment.systems.base import TrainedSystem
from asrstruct.experiment.systems.combination import voting_system
from asrstruct.experiment.systems.frame_head import frame_head_systems
from asrstruct.experiment.systems.greedy import best_system, greedy_systems
from asrstruct.experiment.systems.heads import head_systems
from asrstruct.experiment.systems.hmm import hmm_system
from asrstruct.experiment.systems.mixtures import mixture_notes, mixture_systems
from asrstruct.experiment.systems.sentences import sentence_networks, sentence_systems
from asrstruct.kernels.halving import is_out_of_memory
from asrstruct.training.logs import logging_to

_logger = logging.getLogger(__name__)


def train_systems(
    plan: Plan, work: Workspace
) -> tuple[dict[str, TrainedModel], list[TrainedSystem]]:
    """Every acoustic model, and every system after its base. None of this reads test results."""
    trained: dict[str, TrainedModel] = {}
    hmms, systems = dict[str, TrainedSystem](), list[TrainedSystem]()
    networks = sentence_networks(plan, work)
    starts = dict[str, TrainedSystem]()  # of heads: the HMM, with its frame head if that helps

    def heads_on(names: Sequence[str]) -> list[TrainedSystem]:
        heads = [*head_systems(plan, work, {name: starts[name] for name in names})]
        return [*heads, *mixture_systems(plan, work, heads)]

    for name, stage in plan.acoustic.items():
        with work.stages.times.counted_as(name):
            trained[name] = stage.train(name, work, trained)
        log_unaligned(name, trained[name])
        if stage.tested:
            with work.stages.times.counted_as(f"{name}-tuning"):
                systems += greedy_systems(work, name, trained[name], systems)
                hmms[name] = hmm_system(work, name, trained[name])
            frame_head = stage.frame_head if isinstance(stage, CtcStage) else None
            corrected = frame_head_systems(work, trained[name], hmms[name], frame_head)
            starts[name] = min([hmms[name], *corrected], key=lambda system: system.merit)
            systems += [hmms[name], *corrected, *heads_on([name])]
            for option, further in plan.systems.items():
                if further.builds_on(name):
                    systems.append(further.build(f"{name}+{option}", plan, work, hmms[name]))
    for names in plan.combinations:
        systems += heads_on(names)
    systems += [*sentence_systems(plan, work, systems, networks)]
    for names in plan.votes:
        systems.append(voting_system(work, [hmms[name] for name in names]))
    return trained, systems


def _run(config: dict[str, Any], plan: Plan, work: Workspace) -> dict[str, Any]:
    trained, systems = train_systems(plan, work)
    best = best_system(systems)
    with work.stages.times.counted_as("confidences"):
        calibration, fitted_on = calibrate(work, best, systems, plan.training.through_network)
    with work.stages.times.counted_as("decoding"):
        corpus, decoded = work.corpus, decode_tests(work, systems, best.name)
    scored: dict[str, dict[str, list[Scored]]] = {system: {} for system in decoded}
    timed: dict[str, dict[str, list[Sequence[RecognisedWord]]]] = {system: {} for system in decoded}
    ctms = {}
    for system, found in decoded.items():
        words = iter(found["words"])
        for name, part in corpus.test.items():
            timed[system][name] = recognised = [next(words) for _ in part]
            scored[system][name] = corpus.scoring.test_set(name, part, recognised)
            if (ctm := corpus.scoring.ctm(name, part, recognised)) is not None:
                ctms[f"{system}/{name}.ctm"] = ctm
    entries, features = score_systems(corpus, systems, scored), decoded[best.name]["features"]
    confidence = confidence_results(corpus, calibration, timed[best.name], features)
    for system, found in decoded.items():
        entries[system] |= {"first_pass": found["statuses"]} if found["statuses"] else {}
    base = next(system.models.base for system in systems if system.models.source is None)
    held_out = corpus.dev if work.validation_folds else ()
    hidden = sum(len(work.source.hidden_words(base, utterance)) for utterance in held_out)
    left_out = unaligned(trained)
    unknown = out_of_vocabulary(corpus, work.vocabulary.recognises, hidden)
    too_short = [*left_out]
    results = {
        "best": best.name,
        "systems": entries,
        "columns": corpus.columns,
        "unit": corpus.scoring.unit,
        "too_short": too_short,
        "out_of_vocabulary": unknown,
        "confidence": {"dev": fitted_on, **confidence},
        "cpu_seconds": work.stages.times.by_entry(),
        "notes": [
            *corpus.notes,
            *work.vocabulary.notes,
            *vocabulary_notes(corpus, unknown, best.models.costs is not None),
            *work.source.notes,
            *search_notes(entries, too_short),
            *mixture_notes(plan, systems),
        ],
    }
    references = {n: {x.id: x.reference for x in lines} for n, lines in scored[best.name].items()}
    hypotheses = {
        system: {name: {x.id: x.hypothesis for x in lines} for name, lines in sets.items()}
        for system, sets in scored.items()
    }
    bandwidth = training_bandwidth([utterance.audio for utterance in corpus.train])
    model = replace(best.decoder(work), bandwidth=bandwidth, calibration=calibration)
    write_run(plan.out, config, references, hypotheses, ctms, model, results)
    write_list(plan.out / UNALIGNED, unaligned_list(corpus, left_out))
    write_report(plan, corpus, trained, systems, results, scored, timed)
    return results


def _say_what_is_sequential(plan: Plan) -> None:
    if plan.solver and plan.solver.is_sequential:
        _logger.info("This trainer is sequential, so the heads train on the first rank alone.")
    if plan.systems:
        _logger.info("The systems %s train on the first rank alone.", ", ".join(plan.systems))


def run_recipe(config: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any] | None:
    """Train, test, write the run folder, and return the content of its ``results.json``.

    ``config`` was composed from ``overrides``. Every rank of a cluster job calls this, and all
    but the first return None. The first alone sizes the run, since it sends the others their work.
    """
    plan, rank_info = Plan.read(config), RankInfo.given()
    check_devices(plan.cluster, rank_info, plan.device)
    import_torchaudio()
    if rank_info.rank:
        serve(plan.cluster, rank_info, plan.device)
        return None
    with claim(plan.out), lead(plan.cluster, rank_info, plan.device, plan.out / "jobs") as team:
        if team.rank_info.size > 1:
            _logger.info("Running on %d ranks.", team.rank_info.size)
            _say_what_is_sequential(plan)
        config, sized_plan, corpus = with_corpus(config, overrides)
        try:
            with logging_to(plan.out / "logs", plan.logging):
                results = _run(config, *prepare(sized_plan, corpus))
        except SafetensorError as error:
            raise InputError(
                f"{plan.cache}: a file was damaged while in use ({error}); "
                "the same command makes it again"
            ) from None
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            raise InputError(
                f"device={plan.device} has too little memory ({str(error).split('. ')[0]}). Use "
                "shorter utterances, a lower batch_frames or fewer cluster.workers; the stages "
                "that have finished are kept"
            ) from None
    _logger.info("The results and the model are in %s", plan.out)
    return results
