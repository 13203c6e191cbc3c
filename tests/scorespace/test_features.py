"""Each feature's product with its weights, against the feature written out for one segment."""

import itertools
import math

import pytest
import torch
from enumeration import log_sum, state_paths
from toys import random_basis

from asrstruct.lm.bigram import word_loop
from asrstruct.scorespace.features.all_likelihoods import AllLikelihoods
from asrstruct.scorespace.features.baseline import Baseline
from asrstruct.scorespace.features.bias import Bias
from asrstruct.scorespace.features.duration import Duration
from asrstruct.scorespace.features.duration_table import DurationTable
from asrstruct.scorespace.features.layer_sums import LayerSums
from asrstruct.scorespace.features.likelihood import Likelihood
from asrstruct.scorespace.features.phone_likelihood import PhoneLikelihood
from asrstruct.scorespace.features.statistics import Statistics
from asrstruct.search.decision_rule import apply_rule
from asrstruct.search.settings import DecisionRule
from asrstruct.segmental.hmm_set import Hmm
from asrstruct.system.searchers import AllSegmentations

START, DURATION, UNIT = 1, 3, 0
FRAMES = slice(START, START + DURATION)


class Case:
    def __init__(self, feature, penalty=0.25):
        self.basis = basis = random_basis(torch.float64)
        basis.rules["gmm"] = DecisionRule(0.5, 1.25, penalty)
        features = dict.fromkeys(basis.models, torch.randn(1, 6, 3, dtype=torch.float64))
        self.evidence = AllSegmentations(word_loop(3).double(), None).search(
            basis, features, torch.tensor([6])
        )
        self.weights = {
            block: torch.randn(prior.shape, dtype=torch.float64)
            for block, prior in feature.priors(basis).items()
        }
        scores = feature.scores(self.weights, basis, self.evidence)
        assert scores.isfinite().all()
        self.scores = scores.expand_as(self.evidence.space.scores)[0]
        self.score = float(self.scores[START, DURATION - 1, UNIT])

    def paths(self, model, unit=UNIT, phones=False):
        """(pdfs, log weight) for each path of a word through the segment."""
        words = self.basis.models[model].inventory
        for chain in words.chains[unit]:
            hmm, pdfs = Hmm(), [words.parents[pdf] if phones else pdf for pdf in chain]
            first, last, leave = hmm.add_chain(pdfs, [words.self_loops[pdf] for pdf in chain])
            hmm.initial[first], hmm.final[last] = 0.0, leave
            for states, weight in state_paths(hmm, self.evidence.emissions(model)[0, FRAMES]):
                yield [pdfs[state] for state in states], weight

    def likelihood(self, model, **options):
        return self.basis.rules[model].scale * log_sum(w for _, w in self.paths(model, **options))

    def scale(self, model):
        return self.weights[model] + self.weights[f"{model}_units"][UNIT]


def test_likelihood():
    case = Case(Likelihood(1, 1))
    expected = sum(case.scale(model) * case.likelihood(model) for model in case.basis.models)
    assert case.score == pytest.approx(float(expected))


def test_phone_likelihood():
    case = Case(PhoneLikelihood(1, 1))
    expected = sum(
        case.scale(model) * (case.likelihood(model, phones=True) - case.likelihood(model))
        for model in case.basis.models
    )
    assert case.score == pytest.approx(float(expected))
    assert not case.scores[..., 1:].any()


@pytest.mark.parametrize("bounded", [False, True])
def test_all_likelihoods(bounded):
    case, expected = Case(AllLikelihoods(1, bounded, 2.0)), 0.0
    for model, matrix in case.weights.items():
        vector = torch.tensor([*(case.likelihood(model, unit=u) for u in range(3)), -math.inf])
        ratios = (vector - vector.max()).clamp(min=-2.0 * DURATION).double()
        expected += matrix[UNIT] @ ((2.0 * ratios / DURATION).exp() if bounded else ratios)
    assert case.score == pytest.approx(float(expected), abs=5e-3)


def test_bias():
    case = Case(Bias(1, 1, 1))
    assert case.score == pytest.approx(float(case.weights["shared"] + case.weights["words"][UNIT]))
    assert case.scores[0, 0, -1] == case.weights["silence"]


def test_duration():
    case = Case(Duration(1, 1))
    linear, quadratic = (case.weights["shared"] + case.weights["words"])[:, UNIT].tolist()
    offset = (math.log(DURATION) - case.basis.durations.log_means[UNIT]) / 0.4
    assert case.score == pytest.approx(linear * offset + quadratic * offset**2 / 2, abs=1e-5)
    assert not case.scores[..., -1].any()


def test_statistics(kernels):
    case = Case(Statistics(1, 1, 1))
    model, weights = case.basis.models["gmm"], case.weights
    frames = model.standardise(case.evidence.features["gmm"][0, FRAMES])
    (means, deviations), paths = model.state_moments(), list(case.paths("gmm"))
    total, expected = log_sum(weight for _, weight in paths), 0.0
    for pdfs, weight in paths:
        z = (frames - means[pdfs]) / deviations[pdfs]
        terms = weights["gmm_sums"][pdfs] * z + weights["gmm_squares"][pdfs] * (z**2 - 1) / 2
        expected += math.exp(weight - total) * (
            terms.sum() + weights["gmm_occupancies"][pdfs].sum()
        )
    assert case.score == pytest.approx(float(expected), abs=1e-9)


def test_duration_table():
    case = Case(DurationTable(1, 2))
    assert (
        case.scores[START, :, UNIT].tolist() == case.weights["words"][[0, 0, 1, 1], UNIT].tolist()
    )
    assert not case.scores[..., -1].any()


def test_sums_of_posteriors():
    case = Case(LayerSums("posteriors", 1, 1, 0.0))
    posteriors = case.evidence.emissions("hybrid")[0] + case.basis.models["hybrid"].log_priors
    expected = posteriors.softmax(1)[FRAMES].sum(0) @ case.weights["hybrid"][:, 0, UNIT]
    assert case.score == pytest.approx(float(expected))


def test_means_of_the_hidden_layer_in_parts():
    case = Case(LayerSums("hidden", 1, 2, 1.0))
    model = case.basis.models["hybrid"]
    inputs = (model.standardise(case.evidence.features["hybrid"]), torch.tensor([6]))
    steps = torch.cat([network.last_hidden(*inputs)[0] for network in model.networks], 1) / 2
    weights = case.weights["hybrid"][..., UNIT]
    expected = sum(steps[frame // 2] @ weights[:, part] for frame, part in ((1, 0), (2, 1), (3, 1)))
    assert case.score == pytest.approx(float(expected) / DURATION)


def test_baseline():
    case = Case(Baseline(1, 1), penalty=-2.0)
    evidence, weights = case.evidence, case.weights["shared"] + case.weights["words"]
    (path,) = apply_rule(
        evidence.space, evidence.likelihoods("gmm"), case.basis.rules["gmm"]
    ).best_path()
    assert path
    for start, extent, unit in itertools.product(range(3), range(4), range(3)):
        covered = [word for word, a, b in path if start <= (a + b - 1) // 2 <= start + extent]
        assert case.scores[start, extent, unit] == weights[unit] * (1 if covered == [unit] else -1)
    assert not case.scores[..., -1].any()
