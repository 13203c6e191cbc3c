import itertools

import pytest
import torch
from enumeration import log_sum

from asrstruct.acoustic.gmm.forced_alignment import word_durations
from asrstruct.acoustic.hmm.pronunciations import Pronouncer
from asrstruct.acoustic.neural.ctc import CtcInventory
from asrstruct.segmental import segment_scores
from asrstruct.text.lexicon import Lexicon

PRONUNCIATIONS = {"all": [("A", "L", "L")], "la": [("L", "A")], "a": [("A",)]}


def collapse(pdfs):
    return [pdf for pdf, _ in itertools.groupby(pdfs) if pdf]


@pytest.mark.parametrize("has_delimiter", [True, False])
def test_a_word_sums_the_alignments_that_collapse_to_it(has_delimiter):
    inventory = CtcInventory.of_letters(PRONUNCIATIONS, "AL", has_delimiter)
    torch.manual_seed(0)
    emissions = torch.randn(1, 6, inventory.num_pdfs, dtype=torch.float64)
    found = segment_scores(emissions, inventory.hmms, max_duration=6)[0, 0, 5]
    for word, (chain,) in enumerate(inventory.chains):
        expected = log_sum(
            emissions[0, range(6), pdfs].sum()
            for pdfs in itertools.product(range(inventory.num_pdfs), repeat=6)
            if collapse(pdfs) == [pdf for pdf in chain if pdf] and pdfs[0] and pdfs[-1]
            if not has_delimiter or pdfs.count(1) == 1
        )
        assert float(found[word]) == pytest.approx(expected)


def test_letters_join_to_give_their_word():
    inventory = CtcInventory.of_letters(PRONUNCIATIONS, "AL", True)
    letters, lexicon = inventory.phones(PRONUNCIATIONS)
    assert [letters.words[phone] for phone in lexicon[0][0]] == [*"ALL|"]
    torch.manual_seed(0)
    emissions = torch.randn(1, 7, 4, dtype=torch.float64)
    words, phones = (
        segment_scores(emissions, x.hmms, max_duration=7)[0] for x in (inventory, letters)
    )
    expected = log_sum(
        sum(
            phones[a, b - a - 1, p]
            for p, (a, b) in zip(lexicon[0][0], itertools.pairwise((0, *cuts, 7)), strict=True)
        )
        for cuts in itertools.combinations(range(1, 7), 3)
    )
    assert float(words[0, 6, 0]) == pytest.approx(expected)


def test_word_durations_follow_the_spikes():
    inventory = CtcInventory.of_letters(PRONUNCIATIONS, "AL", True)
    emissions = 30.0 * torch.eye(4)[[0, 3, 0, 2, 1, 1, 0, 2, 1, 0]]
    assert word_durations(inventory, [1, 2], emissions) == pytest.approx([4, 2], abs=1e-3)
    assert word_durations(inventory, [0, 0, 0], emissions) is None


def test_spelling_in_a_models_alphabet():
    lexicon = Lexicon([("dr", ["d", "o", "c"]), ("cod", ["K", "AA", "D"])])
    spell = Pronouncer(lexicon, [*"CDEOR'", "Ö"])
    assert spell("Dr") == [tuple("DOC")]
    assert spell("cod") == [tuple("COD")]
    assert spell("décor") == spell("de-cor.") == [tuple("DECOR")]
    assert spell("cöd\u2019e") == [tuple("CÖD'E")]
    assert spell("r2d2") == spell("-") == []
