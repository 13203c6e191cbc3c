"""Giving all of a system's models the words that its vocabulary lacks."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.hmm.triphones import TriphoneInventory
from asrstruct.acoustic.model import AcousticModel
from asrstruct.scorespace.evidence import Evidence
from asrstruct.search.first_pass import FirstPass
from asrstruct.search.further_words import HotwordList, phrase_entries
from asrstruct.search.spelling import Speller
from asrstruct.search.spotting import Hmms
from asrstruct.segmental.sparse import select_units
from asrstruct.spaces.new_words import NewWord, Variants
from asrstruct.spaces.pruning import as_lattice
from asrstruct.text.case import caseless
from asrstruct.text.hotwords import Hotword

_logger = logging.getLogger(__name__)


def _speller(first_pass: FirstPass, name: str, model: AcousticModel) -> Speller:
    """A model beside the base shares its pronunciations, unless it is plain that it cannot."""
    if name not in first_pass.other_spellers:
        inventory, base, tokens = model.inventory, first_pass.speller, model.front_end.tokens
        pronunciations = base.pronunciations
        if isinstance(inventory, TriphoneInventory):
            if {*inventory.names} != {*base.states}:
                names, words = inventory.names, zip(inventory.words, inventory.spelled, strict=True)
                pronunciations = {w: [[names[p] for p in v] for v in vs] for w, vs in words}
        elif tokens is not first_pass.tokens or (
            type(inventory) is Inventory
            and base.is_by_letters
            and first_pass.costs is None  # or else the run had no lexicon
            and type(base.inventory) is not Inventory
        ):
            pronunciations = {}
        first_pass.other_spellers[name] = Speller(inventory, pronunciations, tokens)
    return first_pass.other_spellers[name]


def _pronounced(speller: Speller, base: Speller, words: Sequence[NewWord]) -> list[Variants]:
    if speller.pronunciations is not base.pronunciations:
        return speller.pronounce([new.word for new in words])
    states = speller.states
    return [tuple(v for v in new.variants if all(p in states for p in v)) for new in words]


def with_new_words(evidence: Evidence, first_pass: FirstPass) -> Evidence:
    """The evidence of a first pass, with models that have its lattice's new words as units."""
    lattice = as_lattice(evidence.space)
    if not (words := lattice.new_words) or lattice.phone_arcs:
        return evidence
    models, held_out = dict[str, AcousticModel](), dict(evidence.held_out_models)
    names = [new.word for new in words]
    for name, model in evidence.models.items():
        speller = _speller(first_pass, name, model) if models else first_pass.speller
        inventory = speller.extended(names, _pronounced(speller, first_pass.speller, words))
        models[name] = model.with_inventory(inventory)
        if name in held_out:
            copies = {own: own.with_inventory(inventory) for own in held_out[name]}
            held_out[name] = [copies[own] for own in held_out[name]]
    numbers = first_pass.phone_numbers
    phones = [[numbers[p] for p in new.variants[0] if p in numbers] for new in words]
    return replace(evidence, models=models, held_out_models=held_out, new_phones=phones)


def _sayable(
    first_pass: FirstPass, models: Mapping[str, AcousticModel], words: Sequence[str]
) -> dict[str, NewWord]:
    """Those of the words outside the vocabulary that every model can pronounce."""
    found = zip(words, first_pass.speller.pronounce(words), strict=True)
    new = [NewWord(word, variants, True) for word, variants in found if variants]
    if first_pass.settings.arcs == "phones":
        new = [word for word, ways in zip(new, first_pass.in_phones(new), strict=True) if ways]
    else:
        for name, model in [*models.items()][1:]:
            own = _pronounced(_speller(first_pass, name, model), first_pass.speller, new)
            new = [word for word, variants in zip(new, own, strict=True) if variants]
    return {word.word: word for word in new}


def hotword_list(
    first_pass: FirstPass, models: Mapping[str, AcousticModel], hotwords: Sequence[Hotword]
) -> HotwordList | None:
    """None if no hotword can be said. Each that cannot is named in a warning."""
    inventory, numbers = first_pass.inventory, first_pass.word_numbers
    unknown = (w for hotword in hotwords for w in hotword.words if caseless(w) not in numbers)
    cased = {caseless(word): first_pass.in_its_case(word) for word in unknown}
    new, kept = _sayable(first_pass, models, [*cased.values()]), []
    for words, weight, origin in hotwords:
        if missing := [w for w in words if caseless(w) in cased and cased[caseless(w)] not in new]:
            _logger.warning("%s: '%s' cannot be spelled, so it is skipped", origin, missing[0])
        else:
            keys = map(caseless, words)
            kept.append(([new[cased[k]] if k in cased else numbers[k] for k in keys], weight))
    if not kept:
        return None

    def length(word: int | NewWord) -> int:
        if isinstance(word, NewWord):
            return len(word.variants[0])
        return len(first_pass.pronunciations[inventory.words[word]][0])

    phrases = [phrase_entries(x, sum(map(length, x)), weight, len(kept)) for x, weight in kept]
    entries = [entry for phrase in phrases for entry in phrase]
    places = {word: number for number, word in enumerate(new.values(), len(inventory.words))}
    units = torch.tensor([places[w] if isinstance(w, NewWord) else w for w, *_ in entries])
    distinct, ranks = units.unique(return_inverse=True)
    hmms = select_units(first_pass.plus([*new.values()]).selected(distinct), ranks)[0]
    return HotwordList(entries, np.cumsum([0, *map(len, phrases)]), Hmms.of(hmms))
