from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.stats import norm
from toy_heads import setting

from asrstruct.criteria.margin import Margin
from asrstruct.evaluation.word_errors import count_errors
from asrstruct.heads.frame_kernel import FrameKernel
from asrstruct.heads.linearising import flat_gradient
from asrstruct.learning.objective import Objective
from asrstruct.learning.passive_aggressive import PassiveAggressive
from asrstruct.scorespace.features.keshet import Boundaries, Confidence, GaussianDuration


def test_the_feature_functions_are_those_of_equations_10_to_12():
    head, gather = setting(None, {})
    basis, evidence, one = head.basis, gather(), torch.ones((), dtype=torch.float64)
    model, frames = basis.models["gmm"], evidence.features["gmm"]
    x, weights = model.standardise(frames)[1], torch.arange(1.0, 5).double()
    found = Boundaries(1.0).scores({"shared": weights}, basis, evidence)
    expected = sum(j * (x[max(2 - j, 0)] - x[min(2 + j, 5)]).norm() / 3**0.5 for j in range(1, 5))
    assert found[1, 2, 0].tolist() == pytest.approx([float(expected)] * 3 + [0])

    found = Confidence(1.0, 0.0).scores({"shared": one, "units": torch.zeros(4)}, basis, evidence)
    posteriors = model(frames, None).softmax(2)[1, 2:5, model.inventory.chains[2][0]]
    assert float(found[1, 2, 2, 2]) == pytest.approx(float(posteriors.sum(1).log().sum()), abs=1e-5)

    means, deviations = basis.durations.moments
    found = GaussianDuration(1.0).scores({"shared": one}, basis, evidence)
    assert float(found[2, 1]) == pytest.approx(norm.logpdf(3, means[1], deviations[1]))


def kernel_setting():
    head, gather = setting(None, {}, trained=False, kind=FrameKernel, budget=15, start="confidence")
    head.lm_spread, evidence = 0.0, gather()
    head.prepare([evidence], 0)
    return (
        head,
        evidence,
        Objective(head, Margin(margin=2.0), [evidence], SimpleNamespace(l1=0, l2=0)),
    )


def test_a_step_gives_the_reference_its_margin_unless_it_is_capped():
    head, evidence, objective = kernel_setting()
    before = head(evidence)
    paths = [before.reference().best_words(), before.best_words()]
    errors = sum(
        count_errors(*([str(w[0]) for w in p] for p in pair)).errors
        for pair in zip(*paths, strict=True)
    )
    lead = (before.reference().total(True) - before.total(True)).sum()
    direction = flat_gradient(lead, head)
    change, counted = PassiveAggressive(1e9, False, 1).step(objective, 0)
    assert counted == errors > 0
    assert lead.item() + change @ direction == pytest.approx(2.0 * errors)
    np.testing.assert_allclose(
        PassiveAggressive(1e-4, False, 1).step(objective, 0)[0], 1e-4 * direction
    )


def test_a_step_with_the_kernel_head_is_equation_23():
    head, evidence, objective = kernel_setting()
    before, points = head(evidence), head.points(evidence)
    differences = torch.zeros(2, 9, 4, dtype=torch.float64)
    for sign, paths in ((1, before.reference().best_path()), (-1, before.best_path())):
        for row, path in enumerate(paths):
            differences[row, : evidence.space.lengths[row], 3] += sign
            for unit, start, end in path:
                differences[row, start:end, [unit, 3]] += torch.tensor([sign, -sign]).double()
    objective.move_to(PassiveAggressive(1e-2, False, 1).step(objective, 0)[0])
    kernel = (-torch.cdist(points[0], points.flatten(0, 1)).square() / 2).exp()
    expected = 1e-2 * kernel @ differences.flatten(0, 1)
    added = head(replace(evidence)).scores - before.scores
    assert expected.abs().max() > 1e-3
    torch.testing.assert_close(added[0, 3, 2], expected[3:6].sum(0), atol=1e-6, rtol=1e-4)
