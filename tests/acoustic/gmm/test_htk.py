import math
from itertools import product

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from asrstruct.acoustic.gmm.htk import import_models
from asrstruct.acoustic.gmm.mmf import HtkHmm, HtkModels, State
from asrstruct.errors import InputError
from asrstruct.frontend.htk import HtkFeatures
from asrstruct.segmental import segment_scores

FEATURES = HtkFeatures(8000, "FBANK", numchans=2)


def random_hmm(rng, states):
    matrix = np.triu(rng.random((states + 2, states + 2)))
    matrix[0, 0] = matrix[0, -1] = 0
    mixtures = [
        State(rng.dirichlet(np.ones(n)), rng.normal(size=(n, 2)), rng.uniform(0.5, 2, (n, 2)))
        for n in range(1, states + 1)
    ]
    return HtkHmm(tuple(mixtures), matrix / matrix.sum(1, keepdims=True))


@pytest.fixture
def models():
    rng, sizes = np.random.default_rng(0), {"sil": 1, "a": 2, "b": 2, "a+b": 1, "sil-b+sil": 3}
    return HtkModels({name: random_hmm(rng, n) for name, n in sizes.items()}, "FBANK", 2)


def likelihood(hmms, frames):
    """By enumerating the states of the frames, for HMMs in a row."""
    if not hmms or not len(frames):
        return float(not hmms and not len(frames))
    total, (states, matrix) = 0.0, hmms[0]
    for length in range(1, len(frames) + 1):
        for path in product(range(len(states)), repeat=length):
            numbers = [0, *(state + 1 for state in path), -1]
            value = matrix[numbers[:-1], numbers[1:]].prod()
            for frame, state in zip(frames, (states[s] for s in path), strict=False):
                parts = zip(state.weights, state.means, state.variances, strict=True)
                value = value and value * sum(
                    w * multivariate_normal.pdf(frame, m, v) for w, m, v in parts
                )
            total += value and value * likelihood(hmms[1:], frames[length:])
    return total


def test_words_score_as_their_hmms_do_in_the_context_that_the_set_has(models):
    pronunciations = {"ab": [("a", "b")], "b": [("b",)], "ba": [("b", "a")]}
    model = import_models(models, pronunciations, "sil", FEATURES)
    frames = torch.randn(1, 4, 2, generator=torch.manual_seed(0))
    scores = segment_scores(model(frames, torch.tensor([4])), model.inventory.hmms, max_duration=4)
    for word, names in enumerate([["a+b", "b"], ["sil-b+sil"], ["b", "a"]]):
        expected = likelihood([models.hmms[name] for name in names], frames[0].numpy())
        assert float(scores[0, 0, 3, word]) == pytest.approx(math.log(expected), abs=1e-3)


def test_what_is_missing_is_named(models):
    with pytest.raises(InputError, match="no HMM for c, as in cab"):
        import_models(models, {"cab": [("c", "a", "b")]}, "sil", FEATURES)
    with pytest.raises(InputError, match="have no SIL"):
        import_models(models, {}, "SIL", FEATURES)
    with pytest.raises(InputError, match="check NUMCEPS"):
        import_models(models, {}, "sil", HtkFeatures(8000, "FBANK"))
