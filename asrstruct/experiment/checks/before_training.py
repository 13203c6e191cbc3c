"""What a later stage would refuse in the data, as far as that can be known without training."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from asrstruct.cluster.cache import digest
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic.gmm import GmmStage
from asrstruct.experiment.plan import Plan
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.experiment.systems.lstm import require_text
from asrstruct.scorespace.features.neural_lm import NeuralLm
from asrstruct.system.searchers import most_frames

_logger = logging.getLogger(__name__)
_SLOW_WORD_FRAMES = 120


def _check_search(plan: Plan, work: Workspace, frames: Mapping[str, Sequence[int]]) -> None:
    """Without a first pass, an utterance may be only so long. The limit falls as words grow longer,
    and their durations are yet to be learned, so some utterances get only a warning."""
    gmm = plan.acoustic.get("gmm")
    if plan.first_pass is not None or not isinstance(gmm, GmmStage):
        return
    if not any(stage.tested and stage.frame_step == 1 for stage in plan.acoustic.values()):
        return
    units = len(work.vocabulary.words) + 1
    searched = ["dev", "test", *["train"] * bool(plan.criteria)]
    lengths = (zip(frames[name], work.sets[name], strict=True) for name in searched)
    length, longest = max((pair for pairs in lengths for pair in pairs), key=lambda pair: pair[0])
    said = f"{longest.audio_origin or longest.id}: '{longest.id}' has {length} frames, which"
    remedy = f"search at once for {units - 1} words. Cut it into utterances, or set space=lattice"
    if length > most_frames(max(gmm.fewest_frames(work)[1]), units):
        raise InputError(f"{said} are too many to {remedy}")
    if length > most_frames(_SLOW_WORD_FRAMES, units):
        _logger.warning("warning: %s may be too many to %s", said, remedy)


def _check_neural_lm(plan: Plan, work: Workspace) -> None:
    text = work.corpus.text
    for feature in plan.scorespace.values() if plan.criteria else ():
        if not isinstance(feature, NeuralLm):
            continue
        if text is None:
            require_text(work)
            continue
        words = map(len, text.sentences(feature.most_words))
        with work.stages.times.counted_as("text-words"):
            key = digest(text.stamps, feature.most_words)
            work.stages.value("text-length", key, partial(sum, words))


def check_stages(plan: Plan, work: Workspace, frames: Mapping[str, Sequence[int]]) -> None:
    """``frames`` has the lengths of each set's utterances, at the rate of the run's first model."""
    checks: list[Callable[[], None]] = [
        *(partial(stage.check_data, name, work, frames) for name, stage in plan.acoustic.items()),
        *(partial(system.check_data, plan, work) for system in plan.systems.values()),
        partial(_check_search, plan, work, frames),
        partial(_check_neural_lm, plan, work),
    ]
    problems = []
    for check in checks:
        try:
            check()
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError([*dict.fromkeys(problems)])
