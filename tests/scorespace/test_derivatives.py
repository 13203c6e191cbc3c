"""Derivative score-spaces of the acoustic models, against derivatives worked out by hand."""

import copy
import math
from dataclasses import replace

import pytest
import torch
from expectation import expectation
from toy_heads import NOTHING_PRUNED, setting
from toys import random_basis, word_hmm

from asrstruct.acoustic.model import AcousticModel
from asrstruct.lm.bigram import word_loop
from asrstruct.scorespace.features.derivatives import Derivatives
from asrstruct.scorespace.features.transitions import Transitions
from asrstruct.scorespace.ties import Ties
from asrstruct.system.gradients import model_gradients
from asrstruct.system.searchers import AllSegmentations

START, END = 1, 5
LENGTHS = torch.tensor([7])


def scored(feature, held_out_models=lambda models: {}):
    """The basis, the frames, random weights, and each word's score for the one segment."""
    basis, frames = random_basis(torch.float64), torch.randn(1, 7, 3, dtype=torch.float64)
    features, lm = dict.fromkeys(basis.models, frames), word_loop(3).double()
    evidence = AllSegmentations(lm, None).search(
        basis, features, LENGTHS, None, held_out_models(basis.models)
    )
    weights = {k: torch.randn(p.shape).double() for k, p in feature.priors(basis).items()}
    scores = feature.scores(weights, basis, evidence)
    assert scores.isfinite().all()
    return basis, frames, weights, scores[0, START, END - START - 1]


def by_hand(model, block, frames):
    """Each frame's derivatives (frames, members, pdfs, size) of each pdf's emission."""
    if block == "output":
        inputs = model.standardise(frames)
        hidden = torch.stack(
            [network.last_hidden(inputs, LENGTHS)[0] for network in model.networks]
        )
        terms = frames.new_zeros(7, len(hidden), 1, 2, hidden.shape[2] + 1)
        for frame in range(7):
            for member in model.members:
                terms[frame, member, 0, frame % 2, :-1] = hidden[member, frame // 2]
                terms[frame, member, 0, frame % 2, -1] = 1
        return terms.flatten(3).expand(-1, -1, model.inventory.num_pdfs, -1) / len(model.members)
    offsets = model.standardise(frames[0])[:, None, None] - model.means
    logs = -(offsets.square() / model.variances + model.variances.log()).sum(3) / 2
    posteriors = (logs + model.weights.log()).softmax(1)[..., None]
    return {
        "means": posteriors * offsets / model.variances,
        "variances": posteriors * (offsets.square() / model.variances - 1) / (2 * model.variances),
        "weights": posteriors - model.weights[..., None],
    }[block]


def vector(model, block, frames, unit):
    hmm, terms = word_hmm(model.inventory, unit), by_hand(model, block, frames)[START:]
    own = torch.eye(model.inventory.num_pdfs)[..., None]
    emissions = model(frames, LENGTHS)[0, START:END]
    return expectation(hmm, emissions, lambda t, s: terms[t] * own[hmm.pdfs[s]])[1]


def derivatives(block, **options):
    spreads = {
        f"{b}_spread": float(b == block) for b in ("means", "variances", "weights", "output")
    }
    plain = {"pooled": False, "per_unit": False, "fisher": False, "duration_power": 0.0}
    return Derivatives(**spreads, **plain | options)


@pytest.mark.parametrize("block", ["means", "variances", "weights", "output"])
def test_the_score_is_the_product_of_the_weights_and_the_vector(kernels, block):
    basis, frames, weights, scores = scored(derivatives(block))
    ((name, direction),) = weights.items()
    model = basis.models[name.split("_")[0]]
    explicit = model_gradients(model, frames[0], [(u, START, END) for u in range(3)], False)
    for unit in range(3):
        expected = vector(model, block, frames, unit)
        torch.testing.assert_close(scores[unit], (expected * direction).sum())
        torch.testing.assert_close(explicit.first[block][unit], expected)


def test_the_closed_form_tangents_are_those_of_autograd():
    model, frames = random_basis(torch.float64).models["gmm"], torch.randn(1, 7, 3).double()
    pdfs = torch.tensor([3, 0, 3])
    direction = {k: torch.randn_like(b.diagonal[:, pdfs]) for k, b in model.information().items()}
    inputs = (direction, pdfs, frames, LENGTHS)
    torch.testing.assert_close(model.tangents(*inputs), AcousticModel.tangents(model, *inputs))


def test_a_cross_fitted_network_uses_its_own_weights():
    basis, frames, weights, scores = scored(
        derivatives("output"), lambda models: {"hybrid": [models["hybrid"].alone(1)]}
    )
    expected = vector(basis.models["hybrid"].alone(1), "output", frames, 0)
    assert not expected[0].any()
    torch.testing.assert_close(scores[0], (expected * weights["hybrid_output"]).sum())


@pytest.mark.parametrize("pooled", [False, True])
def test_normalising(pooled):
    feature = derivatives("means", fisher=True, pooled=pooled, duration_power=0.5)
    basis, frames, weights, scores = scored(feature)
    model = basis.models["gmm"]
    expected = vector(model, "means", frames, 0) * model.variances.sqrt() / math.sqrt(END - START)
    expected = expected.sum(0) if pooled else expected / model.weights[..., None].sqrt()
    torch.testing.assert_close(scores[0], (expected * weights["gmm_means"]).sum())


def test_the_information_is_the_variance_of_the_derivative_under_the_model():
    model = random_basis(torch.float64).models["gmm"]
    model.means[1] += 50
    members = torch.multinomial(model.weights[:, 0], 40000, replacement=True)
    noise = torch.randn(len(members), 3) * model.variances[members, 0].sqrt()
    frames = ((model.means[members, 0] + noise) * model.deviation + model.centre)[None]
    for block, information in model.information().items():
        found = by_hand(model, block, frames)[:, :, 0].var(0)
        torch.testing.assert_close(found, information.diagonal[:, 0], rtol=0.15, atol=0)


def test_words_that_share_a_pdf_can_have_their_own_weights():
    basis, frames, weights, scores = scored(derivatives("means", per_unit=True))
    model, column = basis.models["gmm"], 0
    for unit in range(3):
        pdfs = sorted(set(word_hmm(model.inventory, unit).pdfs))
        own = weights["gmm_means"][:, column : column + len(pdfs)]
        expected = vector(model, "means", frames, unit)[:, pdfs] * own
        torch.testing.assert_close(scores[unit], expected.sum())
        column += len(pdfs)


@pytest.mark.parametrize("fisher", [False, True])
def test_transitions(kernels, fisher):
    basis, frames, weights, scores = scored(Transitions(1.0, fisher, 0.0))
    stay, first = 0.6, 0
    for unit in range(3):
        hmm, expected = word_hmm(basis.models["gmm"].inventory, unit), 0.0
        for name, model in basis.models.items():
            own = weights[name][first:] / (math.sqrt(stay * (1 - stay)) if fisher else 1)
            expected += expectation(
                hmm,
                model(frames, LENGTHS)[0, START:END],
                lambda t, s: frames.new_zeros(()),
                lambda source, target, own=own: own[source] * ((source == target) - stay),
            )[1]
        torch.testing.assert_close(scores[unit], expected)
        first += len(hmm.pdfs)
    assert not scores[3]


def test_tied_transitions_are_those_of_states_that_share_their_pdfs_weights():
    feature, ties = Transitions(1.0, True, 0.0), Ties.by_phone(["ab", "b", "ba"], [])
    head, gather = setting(NOTHING_PRUNED, {})
    basis, evidence = replace(head.basis, ties=ties), gather()
    tied = {name: torch.randn(p.shape).double() for name, p in feature.priors(basis).items()}
    silence = basis.models["gmm"].inventory.silence_pdfs
    own = {name: x[evidence.hmms(name).pdfs[:-silence] - silence] for name, x in tied.items()}
    found = feature.scores(tied, basis, evidence)
    torch.testing.assert_close(found, feature.scores(own, head.basis, evidence))


@pytest.mark.parametrize("block", ["means", "variances"])
def test_second_derivatives_match_finite_differences(block):
    model, frames = random_basis(torch.float64).models["gmm"], torch.randn(7, 3).double()
    segments, element, step = [(0, START, END)], (1, model.inventory.chains[0][0][0], 2), 1e-5

    def slope(shift):
        moved = copy.deepcopy(model)
        getattr(moved, block)[element] += shift
        return model_gradients(moved, frames, segments, False).first[block][0][element]

    found = model_gradients(model, frames, segments, True).second[block][0][element]
    assert found.abs() > 1e-4
    torch.testing.assert_close(found, (slope(step) - slope(-step)) / (2 * step))
