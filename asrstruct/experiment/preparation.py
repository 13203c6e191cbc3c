"""Everything that is read and checked before any training."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from asrstruct.acoustic.hmm.pronunciations import Pronouncer
from asrstruct.cluster.cache import Stages, digest
from asrstruct.corpora.corpus import Corpus
from asrstruct.data.splits import deal_folds
from asrstruct.data.unlisted_words import UnlistedWord, as_lexicon_text, pronounced
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic.ctc import CtcStage, common_pronouncer
from asrstruct.experiment.acoustic.feature_files import on_feature_files
from asrstruct.experiment.checks.before_training import check_stages
from asrstruct.experiment.checks.frame_counts import FrameCounts
from asrstruct.experiment.checks.sound import with_sound_checked
from asrstruct.experiment.config.sized_config import sized
from asrstruct.experiment.config.unused_keys import warn_of_unused
from asrstruct.experiment.plan import Plan
from asrstruct.experiment.results.run_folder import GUESSED, write_list
from asrstruct.experiment.run.long_recordings import with_pieces
from asrstruct.experiment.run.sources.base import HypothesisSource, UserSpace
from asrstruct.experiment.run.sources.dense import DenseSource
from asrstruct.experiment.run.sources.first_pass import LatticeSource
from asrstruct.experiment.run.sources.imported import GivenLattices
from asrstruct.experiment.run.sources.labelled_segments import GivenSegments
from asrstruct.experiment.run.spelling import spellable
from asrstruct.experiment.run.workspace import FIXED_SEED, Workspace
from asrstruct.experiment.segmentation.cutting import DROPPED
from asrstruct.experiment.segmentation.stage import segmented
from asrstruct.frontend.spectral import FeatureConfig
from asrstruct.search.vocabulary import Vocabulary

_logger = logging.getLogger(__name__)
_LM_FOLDS = 4


def with_corpus(
    config: dict[str, Any], overrides: Sequence[str]
) -> tuple[dict[str, Any], Plan, Corpus]:
    """Read the corpus, size the configuration for it, and warn of overrides that have no effect."""
    config, corpus = sized(config, overrides)
    plan = Plan.read(config)
    corpus = corpus or plan.corpus(plan.cache)
    warn_of_unused(overrides, config, plan, corpus)
    return config, plan, corpus


def _cross_validated(corpus: Corpus, plan: Plan) -> tuple[Corpus, dict[str, int] | None]:
    """Put too small a development set back into training, and give the folds that replace it."""
    settings, words = plan.cross_validation, sum(len(u.words) for u in corpus.dev)
    if not corpus.dev_is_held_out or words >= settings.below_words:
        return corpus, None
    pooled = [*corpus.train, *corpus.dev]
    folds = deal_folds(pooled, settings.folds, FIXED_SEED)
    note = (
        f"The held-out data has only {words} words, so it is trained on too, and development "
        f"figures are from {max(folds.values()) + 1}-fold cross-validation."
    )
    return replace(corpus, train=pooled, dev=pooled, notes=[*corpus.notes, note]), folds


def _with_guesses(corpus: Corpus) -> tuple[Corpus, list[UnlistedWord]]:
    """The corpus with a lexicon that lists every training word, and the words that were added."""
    if (lexicon := corpus.lexicon) is None:
        return corpus, []
    training = [*corpus.train, *(corpus.clean_train or ())]
    if not (added := pronounced(training, lexicon)):
        return corpus, []
    share = 100 * sum(guess.count for guess in added) / sum(len(u.words) for u in training)
    noise = sum(guess.is_noise for guess in added)
    note = (
        f"Training words that the lexicon lacks: {len(added)} ({share:.1f}% of the text), of which "
        f"{len(added) - noise} are guessed and {noise} are spoken noise; {GUESSED} lists them."
    )
    lexicon = lexicon.with_words((guess.word, guess.phones) for guess in added)
    return replace(corpus, lexicon=lexicon, notes=[*corpus.notes, note]), added


def _pronounceable(corpus: Corpus, plan: Plan) -> tuple[Corpus, str]:
    """The corpus with only training words that every model can say, and the text of ``GUESSED``."""
    first, guessed, unspelled = next(iter(plan.acoustic.values())), list[UnlistedWord](), ""
    if not isinstance(first, CtcStage) or first.needs_lexicon(corpus):
        corpus, guessed = _with_guesses(corpus)
    for name, stage in plan.acoustic.items():
        if isinstance(stage, CtcStage):
            corpus, words = spellable(corpus, stage.pronouncer(corpus), f"acoustic.{name}", GUESSED)
            unspelled += words
    return corpus, as_lexicon_text(guessed) + unspelled


def _words_of_text(corpus: Corpus, pronouncer: Pronouncer, stages: Stages) -> list[str]:
    if (text := corpus.text) is None or corpus.lm is not None:
        return []
    spells = pronouncer.tokens is not None and pronouncer.tokens.units != "phones"
    lexicon = None if spells else corpus.lexicon
    key = digest(text.stamps, text.most_words, lexicon and lexicon.words)
    return stages.value("text-words", key, lambda: text.vocabulary(lexicon))


def _frame_counts(plan: Plan, work: Workspace, is_trial: bool) -> dict[str, list[int]]:
    """The lengths of each set's utterances, from computing all their features."""
    front_end = next(iter(plan.acoustic.values())).front_end(work.corpus, plan.device)
    later = [pair for s in plan.acoustic.values() for pair in s.audio_features(work, plan.acoustic)]
    later = later if isinstance(front_end, FeatureConfig) else []
    if is_trial:
        front_end = FrameCounts.of(front_end)
        later = [(front_end, change) for _, change in later if getattr(change, "noises", None)]
    frames, problems = {}, []
    for name in work.sets:
        shared = [pair for pair in later if name == "train" or pair[1] is None]
        try:
            frames[name] = work.features(name, front_end, also=shared).lengths
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(list(dict.fromkeys(problems)))
    return frames


def prepare(
    plan: Plan, corpus: Corpus | None = None, is_trial: bool = False
) -> tuple[Plan, Workspace]:
    """Check the corpus and compute all features, so that bad data shows before any training.

    If the corpus has feature files, the plan that is returned has stages that read those.
    ``corpus`` is the plan's, if it has been read already. A trial makes the same checks, but keeps
    no features and writes nothing to the run folder.
    """
    stages, most = Stages(plan.cache), plan.grammar.max_words
    first = next(iter(plan.acoustic.values()))
    corpus = with_pieces(first.with_inputs(corpus or plan.corpus(plan.cache)), stages)
    corpus, dropped = segmented(corpus, plan.long_recordings, stages, plan.cache, plan.device)
    write_list(plan.out / DROPPED, dropped)
    corpus, validation_folds = _cross_validated(with_sound_checked(corpus, stages), plan)
    if corpus.features is not None:
        plan = replace(plan, acoustic=on_feature_files(plan.acoustic, corpus.features))
        first = next(iter(plan.acoustic.values()))
    corpus, guessed = _pronounceable(corpus, plan)
    if validation_folds is not None:
        corpus = replace(corpus, dev=corpus.train)
        validation_folds = deal_folds(corpus.train, plan.cross_validation.folds, FIXED_SEED)
    pronouncer = common_pronouncer([*plan.acoustic.values()], corpus)
    ctc = [s.outputs() if isinstance(s, CtcStage) else None for s in plan.acoustic.values()]
    source: HypothesisSource
    if plan.first_pass is None:
        vocabulary = Vocabulary(corpus, pronouncer, most, most)
        source = DenseSource(corpus, vocabulary, plan.grammar, plan.pruning, any(ctc))
        if corpus.text is not None and corpus.lm is None:
            source.notes.append("The grammar learns from corpus.text only with space=lattice.")
    else:
        assert plan.pruning is not None
        given: GivenLattices | GivenSegments | None = None
        if plan.segments is not None:
            corpus = (given := GivenSegments(plan.segments, corpus)).corpus
        elif plan.given is not None:
            given = GivenLattices(plan.given, corpus, stages)
        also = given.words if given else _words_of_text(corpus, pronouncer, stages)
        vocabulary = Vocabulary(corpus, pronouncer, None, most, also)
        folds = validation_folds or deal_folds(corpus.train, _LM_FOLDS, FIXED_SEED)
        search = (plan.grammar, plan.first_pass, plan.pruning, given)
        source = LatticeSource(corpus, vocabulary, *search, stages, folds, ctc)
        source.notes += [given.note] if given else []
    source = source if plan.searcher is None else UserSpace(source, plan.searcher)
    settings = (plan.cache, plan.device, plan.seed, plan.cross_fit, validation_folds)
    work = Workspace(corpus, vocabulary, source, stages, *settings)
    if not is_trial:
        write_list(plan.out / GUESSED, guessed)
        for note in work.notes:
            _logger.info("%s", note)
    check_stages(plan, work, _frame_counts(plan, work, is_trial))
    return plan, work
