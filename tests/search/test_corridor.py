import numpy as np
import pytest
from toys import first_pass, inventory

from asrstruct.search import beam_search


@pytest.mark.parametrize("seed", range(5))
def test_the_corridor_spares_the_decoder_labels_and_loses_no_segment(seed, monkeypatch):
    graph, corridor, shares = first_pass()[1].graph, beam_search.corridor, []
    emissions = 3 * np.random.default_rng(seed).normal(size=(40, inventory().num_pdfs))

    def segments():
        found = beam_search.search(graph, emissions, scale=1, penalty=0.5, beam=99, lattice_beam=4)
        return np.stack(found[:3]).tolist(), found.best

    def watched(*arguments):
        shares.append((needed := corridor(*arguments)).mean())
        return needed

    monkeypatch.setattr(beam_search, "corridor", watched)
    narrowed = segments()
    monkeypatch.setattr(beam_search, "corridor", lambda _, scores, *__: np.ones(scores.shape, bool))
    assert narrowed == segments() and shares[0] < 0.5
