from dataclasses import replace

import numpy as np
import pytest
import torch
from word_graphs import all_paths, random_lattice, words_of

from asrstruct.criteria.cml import Cml
from asrstruct.criteria.margin import Margin
from asrstruct.criteria.mbr import Mbr
from asrstruct.evaluation.word_errors import count_errors
from asrstruct.lattice import LatticeBatch
from asrstruct.nn import MbrLoss
from asrstruct.nn.lattices import lattice_losses
from asrstruct.segmental import HmmSet


def problem(seed):
    """Lattices whose arcs all take time, and the words of one path of each."""
    lattices = [random_lattice(3 * seed + number) for number in range(3)]
    lattices = [replace(x, times=x.times + np.arange(x.num_nodes) / 100) for x in lattices]
    paths = [all_paths(lattice) for lattice in lattices]
    references = [words_of(x, own[seed % len(own)]) for x, own in zip(lattices, paths, strict=True)]
    return LatticeBatch(lattices).weights.requires_grad_(), lattices, references


def anchor_errors(lattice, path, reference):
    def spans(arcs):
        times = (lattice.times[x[arcs]] * 100 for x in (lattice.sources, lattice.targets))
        return list(zip(lattice.labels[arcs], *map(np.rint, times), strict=True))

    anchors = [(label, (start + end - 1) // 2) for label, start, end in spans(reference) if label]
    errors = 0
    for label, start, end in spans(path):
        covered = [word for word, time in anchors if start <= time < end]
        errors += len(covered) - (label in covered) + (label > 0 and not covered)
    return errors


def by_enumeration(criterion, scores, lattice, reference):
    paths = all_paths(lattice)
    weights = torch.stack([scores[path].sum() for path in paths])
    wrong = torch.tensor([words_of(lattice, path) != reference for path in paths])
    right = weights.masked_fill(wrong, -torch.inf)
    if criterion.cost == "anchor":
        errors = [anchor_errors(lattice, path, paths[right.argmax()]) for path in paths]
    else:
        errors = [count_errors(reference, words_of(lattice, path)).errors for path in paths]
    raised = weights + criterion.per_error * (errors := weights.new_tensor(errors))
    if isinstance(criterion, Mbr):
        return criterion.temperature * (raised / criterion.temperature).softmax(0) @ errors
    if isinstance(criterion, Margin):
        return raised.max() - right.max()
    return raised.logsumexp(0) - right.logsumexp(0)


@pytest.mark.parametrize("cost", ["anchor", "exact_words"])
@pytest.mark.parametrize("criterion", [Cml(), Cml(0.7), Margin(1.5), Mbr(0.3, 2.0)], ids=str)
def test_losses_and_gradients_are_those_of_all_paths(criterion, cost, kernels):
    criterion = replace(criterion, cost=cost)
    for seed in range(6):
        scores, lattices, references = problem(seed)
        parts = zip(
            scores.split([len(x.labels) for x in lattices]), lattices, references, strict=True
        )
        expected = torch.stack([by_enumeration(criterion, *part) for part in parts])
        found = lattice_losses(criterion, scores, lattices, references)
        torch.testing.assert_close(found, expected)
        slopes = (torch.autograd.grad(x.square().sum(), scores) for x in (found, expected))
        torch.testing.assert_close(*slopes)


@pytest.mark.parametrize("criterion", [Cml(0.5), Margin(), Mbr(cost="exact_words")], ids=str)
@pytest.mark.parametrize("missing", ["a b c a b c a b c", "unheard"])
def test_a_missing_reference_is_an_error_or_counts_for_nothing(criterion, missing, kernels):
    scores, lattices, references = problem(1)
    expected = lattice_losses(criterion, scores, lattices, references)
    references[1] = missing
    with pytest.raises(ValueError, match=rf"references\[1\], '{missing}', is not a path"):
        lattice_losses(criterion, scores, lattices, references)
    batch = LatticeBatch(lattices)
    found = lattice_losses(criterion, scores, batch, references, zero_infinity=True)
    assert found.tolist() == [expected[0], 0.0, expected[2]]
    slopes = (torch.autograd.grad(x.sum(), scores)[0] for x in (found, expected))
    torch.testing.assert_close(next(slopes), next(slopes) * (batch.utterances != 1))
    none = lattice_losses(criterion, scores, batch, [missing] * 3, zero_infinity=True)
    assert not none.any() and not torch.autograd.grad(none.sum(), scores)[0].any()


def test_times_are_needed_only_for_approximate_costs():
    scores, lattices, references = problem(2)
    untimed = [*lattices[:2], replace(lattices[2], times=None)]
    for criterion in (Cml(), Margin(cost="exact_words")):
        losses = (lattice_losses(criterion, scores, x, references) for x in (lattices, untimed))
        assert torch.equal(*losses)
    with pytest.raises(ValueError, match=r"lattices\[2\] has no times"):
        lattice_losses(Margin(), scores, untimed, references)
    instant = [replace(x, times=0 * x.times) for x in lattices]
    with pytest.raises(ValueError, match="a word that takes no time"):
        lattice_losses(Margin(), scores, instant, references)


def test_strings_and_half_precision():
    scores, lattices, references = problem(3)
    found = lattice_losses(Cml(), scores.bfloat16(), lattices, [" ".join(x) for x in references])
    assert torch.equal(
        found, lattice_losses(Cml(), scores.bfloat16().float(), lattices, references)
    )
    assert found.dtype == torch.float32


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scores": torch.zeros(2)}, r"scores must be \(arcs=\d+\), not \(2,\)"),
        ({"scores": [0.0]}, "scores must be a floating-point tensor"),
        ({"lattices": []}, "lattices must be"),
        ({"references": ["a"]}, "references must have one for each of 3"),
        ({"references": "abc"}, "references must be a list"),
        ({"references": ["a", [1], "b"]}, r"references\[1\] must be a string"),
    ],
)
def test_bad_input_is_named(change, message):
    given = dict(zip(("scores", "lattices", "references"), problem(0), strict=True))
    with pytest.raises(ValueError, match=message):
        lattice_losses(**{"criterion": Cml()} | given | change)


def test_a_loss_applies_its_own_criterion_and_reduction():
    scores, lattices, references = problem(0)
    for name, cost in (("frame", "frame"), ("exact", "exact_words")):
        loss = MbrLoss(HmmSet.left_to_right(1, 1), 1, "sum", boost=0.3, cost=name)
        expected = lattice_losses(Mbr(0.3, cost=cost), scores, lattices, references).sum()
        assert loss.on_lattices(scores, lattices, references) == expected
