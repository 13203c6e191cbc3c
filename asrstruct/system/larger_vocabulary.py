"""A trained system with further words in its vocabulary, where it can spell them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from asrstruct.system.searchers import FirstPassLattices
from asrstruct.system.system import HeadSystem
from asrstruct.text.case import caseless


def with_words(system: HeadSystem, words: Sequence[str]) -> HeadSystem:
    """With those of ``words`` that are made of the letters or subwords of its own words.

    They get the weights of those parts. Its grammar still lacks them, and must be replaced. The
    system stays as it is unless it has a first pass of whole words under one model that spells,
    and a head whose weights do not depend on the size of the vocabulary.
    """
    head, searcher, basis = system.head, system.searcher, system.head.basis
    if not isinstance(searcher, FirstPassLattices) or basis.ties is None or basis.neural_lm:
        return system
    first_pass, speller = searcher.first_pass, searcher.first_pass.speller
    if first_pass.settings.arcs != "words" or len(basis.models) > 1 or not speller.is_by_letters:
        return system
    others = (w for w in words if caseless(w) not in first_pass.word_numbers)
    names = [first_pass.in_its_case(word) for word in others if word[0] not in "<[!+{"]
    numbers, spelled = first_pass.phone_numbers, zip(names, speller.pronounce(names), strict=True)
    new = {w: ways for w, ways in spelled if ways and all(part in numbers for part in ways[0])}
    if not new:
        return system
    # ``replace`` makes it one inventory, as it will be once it has been saved and loaded.
    inventory = replace(speller.extended([*new], [*new.values()]))
    basis = replace(
        basis,
        models={basis.base: system.base.with_inventory(inventory)},
        durations=basis.durations.plus(inventory),
        ties=basis.ties.plus([[numbers[part] for part in ways[0]] for ways in new.values()]),
    )
    larger = type(head)(basis, head.features, **head.options).to(system.base.centre.device)
    shapes = ({name: x.shape for name, x in one.state_dict().items()} for one in (head, larger))
    if next(shapes) != next(shapes):
        return system
    larger.load_state_dict(head.state_dict())
    pronunciations = {**first_pass.pronunciations, **{w: [*map(list, v)] for w, v in new.items()}}
    first_pass = replace(first_pass, inventory=inventory, pronunciations=pronunciations)
    return replace(system, head=larger, searcher=replace(searcher, first_pass=first_pass))
