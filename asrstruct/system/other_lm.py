"""A trained system under another n-gram language model, or with hotwords."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import torch

from asrstruct.acoustic.hmm.triphones import TriphoneInventory
from asrstruct.errors import InputError
from asrstruct.lm.model import LOG_ZERO, NgramModel
from asrstruct.scorespace.features.neural_lm import NeuralLm
from asrstruct.scorespace.features.training_text import TrainingText
from asrstruct.scorespace.features.word_ngrams import WordNgrams
from asrstruct.search.first_pass import Grammar
from asrstruct.system.larger_vocabulary import with_words
from asrstruct.system.searcher import Searcher
from asrstruct.system.searchers import AllSegmentations, FirstPassLattices
from asrstruct.system.system import HeadSystem, PairRescored, System, Voting
from asrstruct.text.case import caseless
from asrstruct.text.hotwords import Hotword

_logger = logging.getLogger(__name__)


def _with_members(system: System, members: Sequence[HeadSystem]) -> System:
    if isinstance(system, Voting):
        return replace(system, voters=members)
    return replace(system, first=members[0]) if isinstance(system, PairRescored) else members[0]


def _searcher(member: HeadSystem, lm: NgramModel) -> Searcher:
    """``lm`` has the member's words, in their order."""
    searcher, basis = member.searcher, member.head.basis
    if isinstance(searcher, AllSegmentations):
        return replace(
            searcher, lm=torch.from_numpy(lm.bigram_matrix(lm.words)).clamp(min=LOG_ZERO)
        )
    if not isinstance(searcher, FirstPassLattices):
        raise InputError("this model has no language model for another to take the place of")
    graph = None
    if searcher.grammars[0].graph is not None or searcher.first_pass.costs is not None:
        from asrstruct.search.graph import DecodingGraph

        phones, lexicon = searcher.first_pass.phones
        hmms, scale = phones.topology(torch.device("cpu")), basis.rules[basis.base].scale
        in_context = phones.windows if isinstance(phones, TriphoneInventory) else None
        graph = DecodingGraph.build(hmms, lexicon, lm, scale, in_context)
    return replace(searcher, grammars=[Grammar(lm.automaton(), graph)])


def _name(lm: NgramModel) -> str:
    return str(lm.path) if lm.path.name else "the language model"


def _notes(member: HeadSystem, lm: NgramModel) -> list[str]:
    words, notes = member.vocabulary, []
    known = {caseless(word) for word in words}
    if len(missing := [word for word in words if word not in lm]) == len(words):
        raise InputError(f"{_name(lm)}: has none of the model's words, such as '{words[0]}'")
    if missing:
        notes.append(
            f"lacks {len(missing)} of the model's {len(words)} words, such as '{missing[0]}'; "
            "they count as unknown words"
        )
    if others := [word for word in lm.words if caseless(word) not in known]:
        likeliest = max(others, key=lm.log_prob)
        notes.append(
            f"{len(others)} of its {len(lm.words)} words, such as '{likeliest}', "
            "cannot join the model's vocabulary, and their n-grams are left out"
        )
    if lm.order > 2 and isinstance(member.searcher, AllSegmentations):
        notes.append("only its unigrams and bigrams are used, as the model has no first pass")
    features = member.head.features.items()
    if names := [n for n, f in features if isinstance(f, TrainingText | NeuralLm | WordNgrams)]:
        notes.append(f"the head still favours its training text, through {' and '.join(names)}")
    return notes


def with_lm(system: System, lm: NgramModel) -> System:
    """The heads' weights stay as they are. A first pass gets a new graph, maybe with new words."""
    members = [with_words(member, lm.words) for member in system.members]
    for note in dict.fromkeys(note for member in members for note in _notes(member, lm)):
        _logger.warning("%s: %s", _name(lm), note)
    members = [replace(m, searcher=_searcher(m, lm.for_words(m.vocabulary))) for m in members]
    return _with_members(system, members)


def with_hotwords(system: System, hotwords: Sequence[Hotword]) -> System:
    """Nothing is trained or rebuilt. These take the place of any hotwords that it had."""
    members = [
        replace(m, searcher=m.searcher.with_hotwords(m.head.basis, hotwords))
        for m in system.members
    ]
    return _with_members(system, members)
