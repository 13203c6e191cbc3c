import numpy as np
import pytest
import torch
from enumeration import random_space

from asrstruct.spaces.contexts import with_contexts
from asrstruct.spaces.pieces import piece_of, whole_of
from asrstruct.spaces.pruning import prune


def lattice_of(seed):
    """The utterance of no frames has no path that spells its reference."""
    lattice = prune(random_space(seed, lengths=(12, 0, 9), durations=4), 6.0, 1.0, 5.0)
    edges = np.tile(np.arange(lattice.num_units), (2, 1))
    return with_contexts(lattice, edges, 6.0)[0] if seed % 2 else lattice


def assert_same_paths(found, lattice, rows):
    for own, whole in ((found, lattice), (found.reference(), lattice.reference())):
        torch.testing.assert_close(own.total(), whole.total()[rows])
        assert own.best_words() == whole.best_words()[rows]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("count", [2, 3])
def test_pieces_keep_their_utterances_paths_and_make_the_whole_again(kernels, seed, count):
    lattice, shares = lattice_of(seed), [slice(k, None, count) for k in range(count)]
    pieces, origins = zip(*(piece_of(lattice, rows) for rows in shares), strict=True)
    for piece, rows in zip(pieces, shares, strict=True):
        assert_same_paths(piece, lattice, rows)

    whole, places = whole_of(pieces)
    assert_same_paths(whole, lattice, slice(None))
    assert torch.cat(origins)[places].tolist() == [*range(len(lattice.scores))]
    for part in ("segments", "pairs", "lengths", "lm", "contexts"):
        torch.testing.assert_close(getattr(whole, part), getattr(lattice, part))
