"""What the losses make of bad and of unusual input."""

import pytest
import torch

from asrstruct.nn import CmlLoss, Decoder, MarginLoss, MbrLoss
from asrstruct.segmental import HmmSet, segment_scores

HMMS = HmmSet.left_to_right(4, [2, 2, 2, 1])
each_loss = pytest.mark.parametrize("kind", [CmlLoss, MarginLoss, MbrLoss])


def batch(**changed):
    emissions = torch.randn(3, 9, 7, generator=torch.Generator().manual_seed(0))
    given = {
        "emissions": emissions.requires_grad_(),
        "targets": torch.tensor([[0, 1, 2], [2, 2, -1], [1, 0, 77]]),
        "lengths": torch.tensor([9, 6, 7]),
        "target_lengths": torch.tensor([3, 2, 2]),
    }
    return given | changed


def with_gradient(loss, given):
    values = loss(**given)
    return values, torch.autograd.grad(values.sum(), given["emissions"])[0]


@each_loss
@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"lengths": [9, 3, 7]}, r"targets\[1\] cannot fit.*entry 1 has 2 labels.*3 frames"),
        ({"target_lengths": [1, 2, 2]}, r"targets\[0\] cannot fit.*max_duration=4"),
        ({"target_lengths": [3, 2, 0]}, r"targets\[2\].*empty target needs a silence"),
        ({"target_lengths": [3, 3, 2]}, r"targets\[1, 2\] is -1, in batch entry 1.*0 to 3"),
        ({"target_lengths": [3, 2, 3]}, r"targets\[2, 2\] is 77"),
        ({"target_lengths": [3, 4, 2]}, r"target_lengths\[1\] is 4, but batch entry 1"),
        ({"lengths": [9, 6, 10]}, r"lengths\[2\] is 10, but batch entry 2"),
        ({"lengths": [-1, 6, 7]}, r"lengths\[0\] is -1"),
        ({"lengths": [9, 6]}, r"lengths must be \(3,\)"),
        ({"lengths": torch.ones(3)}, "lengths must be integers"),
        ({"lengths": "all"}, "lengths must be an array"),
        ({"targets": torch.zeros(3, 3)}, "targets must be integers"),
        ({"targets": torch.zeros(7, dtype=torch.long)}, r"targets must be \(3, labels\)"),
        ({"emissions": torch.zeros(3, 9, 6)}, r"emissions must be \(batch, frames, 7\)"),
        ({"emissions": torch.zeros(3, 9)}, "emissions must be"),
        ({"emissions": torch.zeros(3, 9, 5, 4)}, r"segment scores \(batch, frames, 4, 4\)"),
        ({"emissions": torch.zeros(9, 3, 7)}, "batch of 9 on their first axis"),
        ({"emissions": torch.zeros(3, 9, 7).long()}, "emissions must be a floating"),
    ],
)
def test_bad_input_is_named(kind, changed, message):
    for call in (kind(HMMS, 4), kind(HMMS, 4).align):
        with pytest.raises(ValueError, match=message):
            call(**batch(**changed))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reduction": "batchmean"}, "reduction must be"),
        ({"silence": 4}, "silence must be a unit from 0 to 3"),
        ({"silence": 0}, "cannot last one frame"),
        ({"bigram": torch.zeros(4, 4)}, r"bigram must be \(5, 5\)"),
        ({"bigram": torch.full((5, 5), torch.nan)}, "bigram must hold"),
        ({"pronunciations": [[0, 1]]}, r"pronunciations\[0\] must be one or more lists"),
        ({"pronunciations": [[[0]], [[]]]}, r"pronunciations\[1\]"),
        ({"pronunciations": [[[3]]], "silence": 3}, "other than silence"),
        ({"boost": -1}, "boost must be"),
        ({"temperature": 0}, "temperature must be"),
        ({"cost": "edit"}, "cost must be one of"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        MbrLoss(HMMS, 4, **options)


def test_silence_is_no_label():
    with pytest.raises(ValueError, match=r"targets\[0, 0\] is 3.*silence"):
        CmlLoss(HMMS, 4, silence=3)(**batch(targets=torch.full((3, 3), 3)))


@each_loss
def test_zero_infinity_zeroes_only_what_cannot_fit(kind):
    loss = kind(HMMS, 4, "none", zero_infinity=True)
    values, gradient = with_gradient(loss, batch(lengths=[9, 3, 7]))
    expected, whole = with_gradient(loss, batch())
    assert values[1] == 0 and not gradient[1].any() and whole[1].any()
    torch.testing.assert_close((values[::2], gradient[::2]), (expected[::2], whole[::2]))
    values, gradient = with_gradient(loss, batch(lengths=[0, 0, 0]))
    assert not values.any() and not gradient.any()


@each_loss
@pytest.mark.parametrize("scored", [False, True])
def test_nan_in_the_padding_changes_nothing_and_elsewhere_shows(kind, scored):
    loss, given = kind(HMMS, 4, "none", silence=3), batch(target_lengths=[3, 0, 2])
    if scored:
        given["emissions"] = segment_scores(given["emissions"], HMMS, given["lengths"], 4)
    expected = with_gradient(loss, given)
    spoiled = given["emissions"].detach().clone()
    spoiled[1, 6:], spoiled[2, 7:] = torch.nan, torch.inf
    if scored:
        spoiled[1, 5, 1:] = torch.nan
    given["emissions"] = spoiled.clone().requires_grad_()
    torch.testing.assert_close(with_gradient(loss, given), expected, rtol=0, atol=0)
    assert not expected[1][1, 6:].any()

    spoiled[2, 0, 0] = torch.nan
    values, gradient = with_gradient(loss, given | {"emissions": spoiled.requires_grad_()})
    assert values.isnan().tolist() == gradient.isnan().flatten(1).any(1).tolist() == [0, 0, 1]
    with pytest.raises(ValueError, match=r"NaN or \+inf in batch entry 2"):
        loss.decode(spoiled, given["lengths"])


@each_loss
def test_reductions_and_empty_sizes(kind):
    values = kind(HMMS, 4, "none")(**batch())
    torch.testing.assert_close(kind(HMMS, 4, "sum")(**batch()), values.sum())
    torch.testing.assert_close(kind(HMMS, 4)(**batch()), values.mean())
    loss, nothing = kind(HMMS, 4, "none", silence=3), torch.zeros(2, 0, dtype=torch.long)
    assert loss(torch.zeros(0, 5, 7), nothing.T, [], []).shape == (0,)
    assert loss(torch.zeros(2, 0, 7, requires_grad=True), nothing, [0, 0], [0, 0]).tolist() == [
        0,
        0,
    ]
    assert loss(torch.zeros(2, 5, 7), nothing, [5, 0], [0, 0]).isfinite().all()
    assert loss.decode(torch.zeros(2, 0, 7)) == [[], []]


def test_a_frame_that_nothing_can_emit_leaves_no_path():
    emissions = batch()["emissions"].detach()
    emissions[1, 2] = -torch.inf
    assert [bool(path) for path in Decoder(HMMS, 4)(emissions)] == [True, False, True]
    loss = CmlLoss(HMMS, 4, "none", silence=3, zero_infinity=True)
    values, gradient = with_gradient(loss, batch(emissions=emissions.requires_grad_()))
    assert (values > 0).tolist() == [True, False, True] and gradient.isfinite().all()
