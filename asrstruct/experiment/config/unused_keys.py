"""Settings on a command line that are valid, but that this run never reads, and why."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from asrstruct.corpora.corpus import Corpus
from asrstruct.errors import did_you_mean
from asrstruct.experiment.acoustic.base import AcousticStage
from asrstruct.experiment.acoustic.ctc import CtcStage
from asrstruct.experiment.acoustic.gmm import GmmStage, TriphoneStage
from asrstruct.experiment.acoustic.hybrid_settings import HybridSettings
from asrstruct.experiment.acoustic.sequence import SequenceStage
from asrstruct.experiment.config.catalogue import top_keys
from asrstruct.experiment.config.composition import quote_path
from asrstruct.experiment.config.head_plan import chosen_solver
from asrstruct.experiment.config.recipe_overrides import given_settings, options_of
from asrstruct.experiment.plan import Plan
from asrstruct.lattice.io.files import are_all_slf
from asrstruct.learning.mistake_driven import MistakeDriven
from asrstruct.learning.objective import Solver
from asrstruct.learning.perceptron import Perceptron

_logger = logging.getLogger(__name__)
Rules = Iterator[tuple[object, str, str]]
"""Whether a rule holds; the keys that then have no effect, as a pattern; and the reason.

A pattern also covers the keys under those that it matches.
"""
_NO_FIRST_PASS = "without a first pass; set space=lattice"


def _unchosen(config: Mapping[str, Any], *groups: str) -> Rules:
    for group in groups:
        for name, section in (config.get(group) or {}).items():
            is_chosen = isinstance(section, dict) and "_target_" in section
            yield not is_chosen, re.escape(f"{group}.{name}"), f"as {group}={name} is not chosen"


def _head_rules(config: Mapping[str, Any], solver: Solver | None) -> Rules:
    """Those for the keys that ``train`` and ``adapt`` share."""
    yield from _unchosen(config, "criterion", "scorespace")
    yield solver, "training.learning_rate", "except with trainer=adam"
    if solver is None:
        yield True, r"trainer\.(?!_target_)\w+", "with trainer=adam, whose keys are under training"
    yield isinstance(solver, MistakeDriven), "training.l2", "with this trainer, which has no prior"
    yield (
        not config["training"]["through_network"],
        "training.network_learning_rate",
        "without training.through_network=true",
    )
    yield config["head"].get("kind") == "rbf", "head.degree", "without head.kind=polynomial"
    if isinstance(solver, Perceptron) and not config.get("mixture"):
        keys = "criterion.margin.(margin|cost|marking_budget)"
        yield not solver.loss_augmented, keys, "without trainer.loss_augmented=true"
        yield True, "criterion.margin.outlier_loss", "with trainer=perceptron"
    for name, section in (config.get("criterion") or {}).items():
        is_exact = isinstance(section, dict) and str(section.get("cost")).startswith("exact")
        yield not is_exact, re.escape(f"criterion.{name}.marking_budget"), "without an exact cost"


def _criteria_in_use(plan: Plan) -> set[str]:
    if plan.combinations:
        return {*plan.criteria}
    return {x for name, stage in plan.acoustic.items() if stage.tested for x in plan.heads_on(name)}


def _why_no_heads(plan: Plan) -> str:
    if not plan.criteria:
        return "as no criterion is chosen, so no head is trained"
    model = [name for name, stage in plan.acoustic.items() if stage.tested][-1]
    return f"as no model takes these heads; set acoustic.{model}.heads=null"


def _run_rules(config: Mapping[str, Any], plan: Plan) -> Rules:
    used, tested = _criteria_in_use(plan), [n for n, s in plan.acoustic.items() if s.tested]
    yield from _unchosen(config, "acoustic", "mixture", "system")
    heads = "head|scorespace|trainer|mixture" + "|training" * (not plan.systems)
    yield not used, heads, _why_no_heads(plan)
    for name in {*plan.criteria} - used:
        yield True, re.escape(f"criterion.{name}"), _why_no_heads(plan)
    is_random = any(
        s.has_network or isinstance(s, SequenceStage) or getattr(s, "frame_head", None)
        for s in plan.acoustic.values()
    )
    yield not (used or is_random or plan.systems), "seed", "as no network or head is trained"
    yield config["combine"] and len(tested) < 2, "combine", "with a single tested model"
    yield config["combine"] and not plan.criteria, "combine", _why_no_heads(plan)
    yield config["combinations"] and not plan.criteria, "combinations", _why_no_heads(plan)
    has_layers = any(s.has_network or isinstance(s, CtcStage) for s in plan.acoustic.values())
    yield not has_layers, "scorespace.derivatives.output_spread", "without a network"
    for name, mixture in plan.mixtures.items():
        keys = re.escape(f"mixture.{name}.") + "(max_experts|sample_concentration)"
        yield not mixture.infinite, keys, "in a finite mixture"
        is_tested = mixture.infinite and mixture.sample_concentration
        keys = re.escape(f"mixture.{name}.significance")
        yield not is_tested, keys, "where the number of experts or the concentration is fixed"
    yield config["device"] == "cpu", "cluster.jobs.gpu_parameters", "with device=cpu"


def _corpus_rules(config: Mapping[str, Any], plan: Plan, corpus: Corpus) -> Rules:
    keys, has_dev = config["corpus"], "as the corpus has a development set of its own"
    yield keys.get("dev") is not None, "corpus.dev_fraction", "with corpus.dev"
    if plan.cross_validation.below_words:
        yield not corpus.dev_is_held_out, "cross_validation", has_dev
    else:
        yield True, "cross_validation.folds", "while cross_validation.below_words is 0"
    yield corpus.text is None, "corpus.text_words", "without corpus.text"
    yield corpus.lm is not None, "corpus.text_words", "with a given language model"
    if plan.long_recordings.model is None:
        is_long = any(utterance.is_uncut for utterance in (*corpus.train, *corpus.dev))
        yield not is_long, "long_recordings", "as no recording has to be cut"
        yield True, "long_recordings.trust", "without long_recordings.model"
    else:
        yield True, "long_recordings.flat_start_hours", "beside long_recordings.model"
    if plan.first_pass is None:
        yield True, "corpus.text_words", _NO_FIRST_PASS
        has_lstm = any(hasattr(feature, "most_words") for feature in plan.scorespace.values())
        yield corpus.text and not has_lstm, "corpus.text", "without space=lattice or a neural_lm"


def _search_rules(plan: Plan, corpus: Corpus) -> Rules:
    grammar, search, given_lm = plan.grammar, plan.first_pass, "beside a given language model"
    new_words = "grammar.(new_word_cost|new_letter_cost" + "|open" * grammar.open + ")"
    if search is None:
        yield corpus.lm is not None, "grammar.kind", given_lm
        keys = "space.first_pass|grammar.(order|first_pass_order|lexicon_weight)"
        yield True, f"{keys}|{new_words}", _NO_FIRST_PASS
        return
    keys = "grammar.(kind|order|first_pass_order)"
    yield corpus.lm is not None, keys, f"on recognition {given_lm}"
    yield grammar.kind != "ngram", "grammar.order", "without grammar.kind=ngram"
    yield search.arcs != "words", "grammar.lexicon_weight", "with arcs of phones"
    keys = "space.first_pass.(beam|lattice_beam|max_active)"
    yield plan.given or plan.segments, keys, "as the hypotheses are given, and not searched for"
    if plan.given:
        yield are_all_slf(plan.given.files), "space.given.(words|frame_shift)", "on SLF lattices"
    has_ctc = any(isinstance(stage, CtcStage) for stage in plan.acoustic.values())
    yield has_ctc and len(plan.acoustic) > 1, new_words, "with a CTC model beside other models"
    yield not has_ctc and corpus.lexicon is not None, new_words, "with a lexicon and no CTC model"
    yield not grammar.open, new_words, "with grammar.open=false"


def _model_rules(stage: AcousticStage, plan: Plan, corpus: Corpus) -> Rules:
    """Their keys lie under the model's."""
    yield not stage.tested and stage.heads, "heads", "on a model that is not tested"
    unchosen = [name for name in stage.heads or () if name not in plan.criteria]
    yield unchosen, "heads", f"for {', '.join(unchosen)}, which criterion does not list"
    yield not plan.cross_fit, "folds", "with cross_fit=false"
    if features := getattr(stage, "features", None):
        keys = "features.(kind|num_filters|num_ceps)"
        yield corpus.features is not None, keys, "as the corpus has features of its own"
        yield features.kind == "fbank", "features.num_ceps", "on a filterbank"
    if copies := getattr(stage, "copies", None):
        yield copies.noise is None, "copies.snrs", "without copies.noise"
    yield not getattr(stage, "append", True), "append_(dropout|mixing)", "without append"
    yield not getattr(stage, "tied_states", True), "min_state_frames", "without tied_states"
    if isinstance(stage, HybridSettings):
        reads = {
            "tdnn": ("width", "layers", "dilation"),
            "feed_forward": ("width", "layers", "context"),
            "moments": ("context",),
        }.get(stage.network, ("network_options",))
        unread = {"width", "layers", "dilation", "context", "network_options"} - {*reads}
        yield True, "|".join(unread), f"with network={stage.network}"
    if isinstance(stage, GmmStage):
        model, keys = stage.model, "model.(word_states|frames_per_state)"
        yield not model.min_word_count, keys, "with min_word_count=null"
        yield model.word_states, "model.frames_per_state", "beside word_states"
        yield corpus.lexicon is not None, "model.frames_per_state", "with a lexicon"
    if isinstance(stage, TriphoneStage):
        yield corpus.clean_train is None, "clean", "as the corpus has no separate clean speech"


def _acoustic_rules(config: Mapping[str, Any], plan: Plan, corpus: Corpus) -> Rules:
    for name in config["acoustic"]:
        prefix = re.escape(f"acoustic.{name}")
        if name in plan.acoustic:
            for holds, keys, reason in _model_rules(plan.acoustic[name], plan, corpus):
                yield holds, rf"{prefix}\.({keys})", reason
        else:
            yield True, rf"{prefix}\.(?!tested)\w+", _unneeded(name)


def _unneeded(model: str) -> str:
    return f"as {model} is neither tested nor needed by another; set acoustic.{model}.tested=true"


def _idle_options(given: Mapping[str, Any], plan: Plan) -> Iterator[str]:
    """Options and sets of models that were asked for, and of which nothing will be trained."""
    used, tested = _criteria_in_use(plan), [n for n, s in plan.acoustic.items() if s.tested]
    named = options_of(given.get("acoustic"))
    for name in named:
        if name not in plan.acoustic and f"acoustic.{name}.tested" not in given:
            yield f"acoustic={name} has no effect {_unneeded(name)}"
    for name in options_of(given.get("criterion")):
        if name in plan.criteria and name not in used:
            yield f"criterion={name} has no effect {_why_no_heads(plan)}"
    is_meant = any(key == "criterion" or key.endswith(".heads") for key in given)
    if named and plan.criteria and not (used or is_meant):
        yield f"only HMMs are trained, {_why_no_heads(plan)}"
    for key in ("combinations", "votes"):
        for names in given[key] if isinstance(given.get(key), list) else ():
            if len({*names}) < 2 or not {*names} <= {*tested}:
                cause = f"a set needs two or more of the tested models: {', '.join(tested)}"
                yield f"[{','.join(names)}] in {key} has no effect, as {cause}"
    systems = [(m, criterion) for m in tested for criterion in plan.heads_on(m)]
    systems += [("+".join(x), criterion) for x in plan.combinations for criterion in plan.criteria]
    for name, mixture in plan.mixtures.items() if used else ():
        if not any(mixture.builds_on(*system) for system in systems):
            yield (
                f"mixture={name} has no effect, as none of its models has a {mixture.criterion} "
                f"head; change mixture.{name}.models or .criterion, or leave it out"
            )


def _unknown(given: Mapping[str, Any], config: Mapping[str, Any]) -> Rules:
    known = {*top_keys(), "name", "auto_size", "hydra"}
    for key in {*config} - known:
        reason = f"as there is no such setting{did_you_mean(str(key), known)}"
        yield f"${{{key}" not in str(given), re.escape(str(key)), reason
    if str(config["space"].get("_target_", "asrstruct.")).startswith("asrstruct."):
        yield True, r"space\.(?!(_target_|pruning|first_pass|given|segments)\b)\w+", "in this space"


def _unused(given: Mapping[str, Any], rules: Rules) -> Iterator[str]:
    """A sentence for each of the ``given`` keys that a rule covers, with the first one's reason."""
    holding = [(re.compile(rf"({keys})(\..*)?"), why) for holds, keys, why in rules if holds]
    for key, value in given.items():
        is_borrowed = any(f"${{{key}}}" in str(other) for other in given.values())
        reason = next((why for keys, why in holding if keys.fullmatch(key)), None)
        if reason and value not in (None, []) and not is_borrowed:
            yield f"{key} has no effect {reason}"


def warn_of_unused(
    overrides: Sequence[str], config: Mapping[str, Any], plan: Plan, corpus: Corpus
) -> None:
    """Only the command line is judged, since a recipe has settings for options that it may lack."""
    given = given_settings([*map(quote_path, overrides)])

    def rules() -> Rules:
        yield from _unknown(given, config)
        yield from _run_rules(config, plan)
        yield from _head_rules(config, plan.solver)
        yield from _corpus_rules(config, plan, corpus)
        yield from _search_rules(plan, corpus)
        yield from _acoustic_rules(config, plan, corpus)

    for message in [*_unused(given, rules()), *_idle_options(given, plan)]:
        _logger.warning("warning: %s", message)


def warn_of_unused_in_adaptation(
    overrides: Sequence[str], config: Mapping[str, Any], has_head: bool
) -> None:
    """``config`` holds the one criterion that adapts."""

    def rules() -> Rules:
        yield has_head, "head|scorespace", "as the model has a head already"
        yield True, "training.min_gain", "without development data"
        others = rf"criterion\.(?!{re.escape(next(iter(config['criterion'])))}\.)\w+"
        yield True, others, "as criterion does not choose it"
        yield from _unknown(given, config)
        yield from _head_rules(config, chosen_solver(config))

    given = given_settings(overrides)
    for message in _unused(given, rules()):
        _logger.warning("warning: %s", message)
