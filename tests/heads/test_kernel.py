from types import SimpleNamespace

import pytest
import torch
from sklearn.metrics.pairwise import polynomial_kernel, rbf_kernel
from torch.func import functional_call
from toy_heads import FEATURES, NOTHING_PRUNED, setting

from asrstruct.criteria.cml import Cml
from asrstruct.heads.kernel import Kernel
from asrstruct.heads.log_linear import LogLinear
from asrstruct.learning.full_batch import Lbfgs
from asrstruct.learning.objective import Objective

FEW = {name: FEATURES[name] for name in ("likelihood", "bias", "duration", "derivatives")}


def prepared(pruning=NOTHING_PRUNED, trained=True, **options):
    options = {"budget": 6, "projections": 3} | options
    head, gather = setting(pruning, FEW, trained, lambda *a, **k: Kernel(*a, **k, **options))
    head.prepare([evidence := gather()], 0)
    return head, evidence, gather


def test_kernels_agree_with_scikit_learn():
    x, y = torch.randn(5, 4, dtype=torch.float64), torch.randn(3, 4, dtype=torch.float64)
    assert prepared(width=2.0)[0].gram(x, y).numpy() == pytest.approx(rbf_kernel(x, y, 1 / 8))
    own, theirs = (polynomial_kernel(z, z, 3, 1 / 4).diagonal() for z in (x, y))
    expected = polynomial_kernel(x, y, 3, 1 / 4) / (own[:, None] * theirs) ** 0.5
    head = prepared(kind="polynomial", degree=3, width=2.0)[0]
    assert head.gram(x, y).numpy() == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["rbf", "polynomial"])
def test_nystrom_features_reproduce_the_kernel_of_the_support_vectors(kind):
    head, _, _ = prepared(kind=kind)
    for supports, whitening in zip(head.supports, head.whitening, strict=True):
        gram = head.gram(supports, supports)
        assert gram.min() < 0.9
        torch.testing.assert_close(gram @ whitening @ whitening.T @ gram, gram, atol=1e-3, rtol=0)


def test_starts_as_its_hmm_and_fits_what_a_linear_head_cannot():
    head, evidence, _ = prepared(trained=False, spread=3.0)
    linear = LogLinear(head.basis, FEW, 0.2).double()
    assert torch.equal(head(evidence).scores, linear(evidence).scores)
    own, other = (
        next(Lbfgs(15).epochs(Objective(h, Cml(), [evidence], SimpleNamespace(l1=0, l2=1))))
        for h in (head, linear)
    )
    assert own["objective"] < 0.95 * other["objective"]


def test_dense_segments_in_chunks_and_a_full_lattice_agree(monkeypatch):
    head, evidence, _ = prepared()
    dense = prepared(None)[2]()
    results = []
    for own, chunk in ((evidence, 1 << 16), (dense, 7)):
        monkeypatch.setattr("asrstruct.heads.kernel._CHUNK", chunk)
        losses = Cml()(head(own))
        results.append([losses, torch.autograd.grad(losses.sum(), head.coefficients)[0]])
    assert results[0][1].abs().max() > 0.01
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("pruning", [None, NOTHING_PRUNED])
def test_gradients(pruning):
    head, evidence, _ = prepared(pruning)

    def loss(coefficients):
        return Cml()(functional_call(head, {"coefficients": coefficients}, (evidence,)))

    assert torch.autograd.gradcheck(loss, [head.coefficients], fast_mode=True)
