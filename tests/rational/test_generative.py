from itertools import pairwise, product

import numpy as np
import pytest
import torch
from sklearn.svm import SVC

from asrstruct.errors import InputError
from asrstruct.rational import (
    GaussianHmm,
    GenerativeKernel,
    derivative_transducer,
    latent_acceptor,
    ngram_counter,
    rational_kernel,
)
from asrstruct.rational.counting import output_weights

LABELS = [*product(range(2), range(2))]


def setting(states=2):
    torch.manual_seed(0)
    transitions = torch.rand(states, states + 1).double().triu()
    means = torch.randn(states, 2, 2).double()
    weights = torch.rand(states, 2).double().softmax(1)
    model = GaussianHmm(
        weights, means, torch.rand_like(means) + 0.5, transitions / transitions.sum(1, True)
    )
    return model, [torch.randn(frames, 2).double() for frames in (4, 1, 3)]


def sequences(model, frames):
    """The joint probability of each (state, Gaussian) sequence."""
    densities = torch.distributions.Normal(model.means, model.variances.sqrt())
    each = densities.log_prob(frames[:, None, None]).sum(-1).exp() * model.weights
    for labels in product(product(*map(range, model.weights.shape)), repeat=len(frames)):
        steps = [model.transitions[a, b] for a, b in pairwise([*(s for s, _ in labels), -1])]
        terms = [*steps, *(each[time][label] for time, label in enumerate(labels))]
        yield labels, float(torch.stack(terms).prod()) * (labels[0][0] == 0)


@pytest.mark.parametrize("states", [1, 2])
def test_likelihoods_and_acceptors_are_those_of_enumeration(states):
    model, segments = setting(states)
    for frames, found in zip(segments, model.log_likelihoods(segments), strict=True):
        joint = {labels: p for labels, p in sequences(model, frames) if p}
        total = sum(joint.values())
        assert float(found.exp()) == pytest.approx(total)
        assert output_weights(latent_acceptor(model, frames)) == pytest.approx(
            {k: p / total for k, p in joint.items()}
        )
        assert output_weights(latent_acceptor(model, frames, viterbi=True)) == {
            max(joint, key=joint.get): 1
        }
    inputs = [x.clone().requires_grad_() for x in model[:3]]
    assert torch.autograd.gradcheck(
        lambda *x: GaussianHmm(*x, model[3]).log_likelihoods(segments), inputs
    )


@pytest.mark.parametrize("states", [1, 2])
@pytest.mark.parametrize("block", ["weights", "transitions", "means", "variances"])
def test_the_transducer_form_agrees_with_autograd(block, states):
    model, segments = setting(states)
    gram = GenerativeKernel([model], [block])(segments)
    own = [derivative_transducer(model, block, frames) for frames in segments]
    latent = [latent_acceptor(model, x, semiring=own[0].semiring) for x in segments]
    for i, j in ((0, 0), (0, 1), (2, 0)):
        found = rational_kernel(latent[i], latent[j], own[i], own[j])
        assert float(found) / (len(segments[i]) * len(segments[j])) == pytest.approx(gram[i, j])


def test_counts_and_second_derivatives_agree_with_ngram_transducers():
    model, (frames, *_) = setting()
    found = GenerativeKernel([model], ["counts", "pair_counts"], ["weights"], False).features(
        [frames]
    )
    single, steps, gappy = (
        output_weights(latent_acceptor(model, frames) @ ngram_counter(LABELS, *kind))
        for kind in ((1,), (2,), (2, 1.0))
    )
    counts = np.array([single[label,] for label in LABELS])
    np.testing.assert_allclose(found["counts"][0], counts)
    assert float(found["pair_counts"][0, 1]) == pytest.approx(
        sum(p for (a, b), p in steps.items() if a[0] < b[0])
    )
    later = np.array([[gappy.get((a, b), 0) for b in LABELS] for a in LABELS])
    covariance = later + later.T + np.diag(counts) - np.outer(counts, counts)
    weights, same_state = model.weights.flatten().numpy(), np.kron(np.eye(2), np.ones((2, 2)))
    slopes = np.diag(1 / weights) - same_state
    expected = (
        slopes @ covariance @ slopes.T
        - np.diag(counts / weights**2)
        + same_state * (same_state @ counts)
    )
    np.testing.assert_allclose(found["second weights"].view(4, 4), expected)


def test_an_svm_on_derivatives_tells_apart_what_the_ratio_cannot():
    """The classes have the same frames, but in one they are correlated."""
    torch.manual_seed(0)
    labels = np.arange(200) % 2
    segments = [torch.randn(20 + n % 7, 2) for n in range(200)]
    for frames, label in zip(segments, labels, strict=True):
        frames[:, 1] = frames[:, 0] * (2 * label - 1) + 0.3 * frames[:, 1]
    model = GaussianHmm.fit(segments[:100], states=2, gaussians=3)
    assert (
        model.log_likelihoods(segments).sum()
        > GaussianHmm.fit(segments[:100]).log_likelihoods(segments).sum()
    )
    kernel = GenerativeKernel([model])
    svm = SVC(kernel="precomputed", C=100).fit(kernel(segments[:100]), labels[:100])
    assert svm.score(kernel(segments[100:], segments[:100]), labels[100:]) > 0.9


def test_two_models_give_the_ratio_and_both_derivatives():
    (first, segments), second = setting(), setting(1)[0]
    both = GenerativeKernel([first, second], normalise=False)
    ratios = first.log_likelihoods(segments) - second.log_likelihoods(segments)
    alone = sum(GenerativeKernel([model], normalise=False)(segments) for model in (first, second))
    np.testing.assert_allclose(both(segments), alone + np.outer(ratios, ratios))


def test_bad_segments_and_too_large_a_matrix_are_refused():
    model, segments = setting()
    with pytest.raises(InputError, match=r"\(frames, 2\)"):
        GenerativeKernel([model])([torch.zeros(3, 5)])
    with pytest.raises(InputError, match="segment 1 must be finite"):
        GenerativeKernel([model])([torch.zeros(9, 2), torch.full((3, 2), torch.nan)])
    with pytest.raises(MemoryError, match="Gram matrix"):
        GenerativeKernel([model])(segments * 1_000_000)
