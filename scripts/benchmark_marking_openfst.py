"""Exact error marking with OpenFst: the baseline of ``benchmark_marking.py``."""

import pynini

from asrstruct.lattice.marking.spelling import pronounce


def build_inputs(lattice, reference, lexicon=None):
    """The lattice, a transducer from its words to phones, and the reference's edit acceptor."""
    words = pynini.Fst()
    words.add_states(lattice.num_nodes)
    words.set_start(0).set_final(lattice.num_nodes - 1)
    columns = (lattice.sources.tolist(), lattice.targets.tolist(), lattice.labels.tolist())
    for source, target, label in zip(*columns, strict=True):
        words.add_arc(source, pynini.Arc(label, label, 0, target))

    truth = [phone for word in pronounce(reference, lexicon) for phone in word]
    # Phones that the reference lacks are all label 1, which keeps the edit acceptor small.
    codes = {phone: code for code, phone in enumerate(dict.fromkeys(truth), 2)}
    pronouncer = pynini.Fst()
    pronouncer.set_start(pronouncer.add_state()).set_final(0)
    used = sorted(set(columns[2]) - {0})
    chains = pronounce([lattice.symbols[label] for label in used], lexicon)
    for label, phones in zip(used, chains, strict=True):
        state = 0
        for index, phone in enumerate(phones, 1):
            target = pronouncer.add_state() if index < len(phones) else 0
            arc = pynini.Arc(0 if state else label, codes.get(phone, 1), 0, target)
            pronouncer.add_arc(state, arc)
            state = target

    edits = pynini.Fst()
    edits.add_states(len(truth) + 1)
    edits.set_start(0).set_final(len(truth))
    for position in range(len(truth) + 1):
        for code in range(1, len(codes) + 2):
            edits.add_arc(position, pynini.Arc(code, code, 1, position))
        if position < len(truth):
            for code in range(len(codes) + 2):
                cost = int(code != codes[truth[position]])
                edits.add_arc(position, pynini.Arc(code, code, cost, position + 1))
    return words, pronouncer.arcsort("ilabel"), edits.arcsort("ilabel")


def mark(words, pronouncer, edits):
    """The minimal acceptor of the errors. The lattice is made minimal first, as ours is."""
    words = pynini.determinize(words.copy().rmepsilon()).minimize()
    errors = pynini.compose(pynini.compose(words, pronouncer), edits).project("input")
    return pynini.determinize(errors.rmepsilon()).minimize()
