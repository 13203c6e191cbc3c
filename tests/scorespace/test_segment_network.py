from dataclasses import replace

import pytest
import torch
from toy_heads import setting

from asrstruct.criteria.cml import Cml
from asrstruct.errors import InputError
from asrstruct.experiment.config.head_plan import check_features, check_solver
from asrstruct.heads.log_linear import LogLinear
from asrstruct.learning.cutting_plane import CuttingPlane
from asrstruct.learning.full_batch import Lbfgs
from asrstruct.learning.passive_aggressive import PassiveAggressive
from asrstruct.learning.perceptron import Perceptron
from asrstruct.scorespace.features.segment_network import SegmentNetwork, _spelled, part_means
from asrstruct.scorespace.ties import Ties
from asrstruct.search.settings import Pruning

SMALL = Pruning(5.0, 1.0, 3.0)
TINY = SegmentNetwork(1.0, 0.5, parts=2, projection=2, width=3)
TIES = [None, Ties.by_phone(["ab", "b", "bab"], [2]), Ties.by_phone(["ab", "b", "bab"], [])]


def network(ties, feature=TINY):
    plain, gather = setting(SMALL, {}, trained=False)
    return LogLinear(replace(plain.basis, ties=ties), {"net": feature}).double(), plain, gather


@pytest.mark.parametrize("parts", [1, 2, 3])
def test_parts_are_equal_even_where_they_divide_frames(parts):
    frames = torch.randn(2, 7, parts, 4, dtype=torch.float64)
    spans = [(b, s, d) for b in range(2) for s in range(7) for d in range(1, 8 - s)]
    for (b, s, d), found in zip(spans, part_means(frames, *torch.tensor(spans).T), strict=True):
        finer = frames[b, s : s + d].repeat_interleave(parts, 0)
        expected = [finer[part * d : (part + 1) * d, part].mean(0) for part in range(parts)]
        torch.testing.assert_close(found, torch.stack(expected))


def test_a_word_is_its_phones_in_order():
    head, _, _ = network(TIES[1])
    (a, b, _), own = (table := torch.randn(3, 4)), torch.randn(1, 2, 4)
    found = _spelled(table, own, torch.arange(3), head.basis)
    expected = [[a, b], [b, b], [*own[0] + (2 * b + a) / 3]]
    torch.testing.assert_close(found, torch.stack([*map(torch.stack, expected)]))


@pytest.mark.parametrize("ties", TIES)
def test_it_starts_as_the_hmm_and_learns_the_transcripts(ties):
    head, plain, gather = network(ties, SegmentNetwork(1.0))
    evidence, optimizer = gather(), torch.optim.Adam(head.parameters(), 0.1)
    assert torch.equal(head(evidence).scores, plain(evidence).scores)

    def said():
        return [[word for word, _, _ in path] for path in head(evidence).best_words()]

    assert said() != [[0, 2], [1]]
    for _ in range(40):
        optimizer.zero_grad()
        Cml()(head(evidence)).sum().backward()
        optimizer.step()
    assert said() == [[0, 2], [1]]


@pytest.mark.parametrize("ties", TIES[:2])
def test_gradients(ties):
    head, _, gather = network(ties)
    evidence, priors = gather(), head.priors["net"]

    def losses(*blocks):
        scores = TINY.scores(dict(zip(priors, blocks, strict=True)), head.basis, evidence)
        return Cml()(head(evidence).plus(scores))

    blocks = [
        torch.randn(p.shape, dtype=torch.float64, requires_grad=True) for p in priors.values()
    ]
    assert torch.autograd.gradcheck(losses, blocks, fast_mode=True)
    assert all(own.any() for own in torch.autograd.grad(losses(*blocks).sum(), blocks))


def test_what_cannot_work_is_refused():
    check_solver(Lbfgs(5), {"net": TINY})
    for solver in (CuttingPlane(1, 0.1, 1), Perceptron(0.1, False), PassiveAggressive(1, True, 1)):
        with pytest.raises(InputError, match=r"scorespace net is a network.*trainer=adam"):
            check_solver(solver, {"net": TINY})
    for second_order in (False, True):
        with pytest.raises(InputError, match="needs a lattice"):
            check_features({"net": TINY}, True, second_order)
    with pytest.raises(InputError, match=r"segment_network\.parts"):
        SegmentNetwork(1.0, parts=0)
