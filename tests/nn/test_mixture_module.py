import copy

import pytest
import torch
from scipy.stats import t as student

from asrstruct.nn.features import Bias, Derivatives, Duration, SegmentNetwork
from asrstruct.nn.heads import LogLinear
from asrstruct.nn.mixture import Mixture
from asrstruct.segmental import HmmSet

HMMS = HmmSet.left_to_right(3, 1)


def batch(seed, count=12):
    """Silence is unit 0. Units 1 and 2 sound alike, and the gate's input tells which was said."""
    random = torch.Generator().manual_seed(seed)
    kinds = torch.arange(count) % 2
    emissions = 0.1 * torch.randn(count, 6, 3, generator=random, dtype=torch.float64)
    emissions[:, 1:4, 0] -= 6
    emissions[:, [0, 4, 5], 1:] -= 6
    gates = kinds[:, None] * 4.0 + 0.3 * torch.randn(count, 2, generator=random)
    hidden = torch.randn(count, 6, 2, generator=random, dtype=torch.float64)
    return emissions, kinds[:, None] + 1, 6 - kinds, [1] * count, gates, hidden


def mixture_of(**options):
    torch.manual_seed(0)
    expert = LogLinear(HMMS, 4, [Bias(), Duration(), Derivatives()], silence=0, hidden_size=2)
    for parameter in expert.parameters():
        parameter.data.normal_(std=0.05)
    return Mixture(expert, 2, list_size=4, **options).double()


def heard(mixture, data):
    emissions, _, lengths, _, gates, hidden = data
    return mixture(emissions, lengths, gates, hidden)


@pytest.fixture(scope="module")
def fitted():
    mixture = mixture_of(bigram=torch.linspace(-1, 0, 16).view(4, 4))
    mixture.fit([batch(0), batch(1)], sweeps=4, experts=3)
    return mixture


def path_weight(scores, path, length, lm):
    words = [scores[start, end - start - 1, unit] for unit, start, end in path]
    pauses = [t for t in range(length) if not any(start <= t < end for _, start, end in path)]
    units = [3, *(unit for unit, _, _ in path), 3]
    return sum(words) + scores[pauses, 0, 0].sum() + lm[units[:-1], units[1:]].sum()


def test_posteriors_are_the_gated_mean_of_each_experts_own(fitted):
    emissions, _, lengths, _, gates, hidden = data = batch(2, 2)
    paths, found = heard(fitted, data)
    lm, gate = torch.linspace(-1, 0, 16).view(4, 4), fitted._gates
    points = (gates.double() @ fitted.projection[:-1] + fitted.projection[-1]).numpy()
    means, counts, scatter, freedom = gate._posterior(fitted.sums.numpy())
    scales = (scatter * (1 + 1 / counts) / freedom) ** 0.5
    joint = fitted.sizes * torch.tensor(
        student.pdf(points[:, None], freedom, means, scales).prod(2)
    )
    shares = torch.cat([x / x.sum(1, True) for x in joint.split(fitted.counts.tolist(), 1)], 1)
    expected, centre = 0, torch.nn.utils.parameters_to_vector(fitted.expert.parameters())
    for offsets, share in zip(fitted.offsets.T, shares.T / len(fitted.counts), strict=True):
        expert = copy.deepcopy(fitted.expert)
        torch.nn.utils.vector_to_parameters(centre + offsets, expert.parameters())
        rows = zip(expert(emissions, lengths, hidden), paths, lengths, strict=True)
        weights = [[path_weight(x, path, n, lm).item() for path in own] for x, own, n in rows]
        expected = expected + share[:, None] * emissions.new_tensor(weights).softmax(1)
    assert len(fitted.counts) == 2 and fitted.offsets.any()
    torch.testing.assert_close(found.exp(), expected)
    assert (found.diff() <= 0).all()


@pytest.mark.parametrize(
    "options",
    [{}, {"infinite": False, "criterion": "cml"}, {"update": "sample"}],
    ids=str,
)
def test_experts_learn_what_only_the_gate_can_tell(options):
    def right(mixture):
        said = [[unit for unit, _, _ in own[0]] for own in heard(mixture, test).paths]
        return sum(x == y for x, y in zip(said, test[1].tolist(), strict=True))

    mixture = mixture_of(gate_components=1, gate_variance=0.05).requires_grad_(False)
    test = batch(5)
    assert right(mixture) <= 9
    with torch.inference_mode():
        taken = mixture.fit(iter([batch(0), batch(1)]), sweeps=12, experts=4, **options)
    assert right(mixture) == 12
    assert len(taken) == 24 and not set(taken[::2]) & set(taken[1::2])


def test_gradients_reach_the_frames_and_every_parameter(fitted):
    emissions, _, lengths, _, gates, hidden = batch(3, 2)

    def function(hidden, *weights):
        names = [name for name, _ in fitted.named_parameters()]
        inputs = (emissions, lengths, gates, hidden)
        state = dict(zip(names, weights, strict=True))
        return torch.func.functional_call(fitted, state, inputs).log_posteriors

    inputs = (hidden.requires_grad_(), *fitted.parameters())
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
    assert all(x.any() for x in torch.autograd.grad(function(*inputs).sum(), inputs))

    def of_emissions(emissions):
        return fitted(emissions, lengths, gates, hidden).log_posteriors

    assert torch.autograd.gradcheck(of_emissions, emissions.requires_grad_(), fast_mode=True)


def test_a_fitted_state_loads_into_a_new_mixture(fitted):
    data, fresh = batch(4, 2), torch.nn.Sequential(mixture_of())
    expected = heard(fitted, data)
    fresh.load_state_dict(torch.nn.Sequential(fitted).state_dict())
    data[0][1, 5] = data[5][1, 5] = torch.nan
    for other in (fresh[0], copy.deepcopy(fitted)):
        with torch.inference_mode(), torch.autocast("cpu"):
            paths, found = heard(other, data)
        assert paths == expected.paths and torch.equal(found, expected.log_posteriors)
    single = heard(fresh[0].float(), [data[0].float(), *data[1:]]).log_posteriors
    torch.testing.assert_close(single, expected.log_posteriors.float(), atol=1e-4, rtol=1e-4)


def test_a_bigram_may_forbid_and_an_utterance_may_have_no_path():
    bigram = torch.zeros(4, 4)
    bigram[:, 2] = bigram[1, 1] = bigram[3, 3] = -torch.inf
    emissions, _, _, _, gates, hidden = batch(0, 2)
    paths, found = mixture_of(bigram=bigram)(emissions, [6, 0], gates, hidden)
    assert paths == [[[(1, 1, 4)]], []]
    assert found.exp().tolist() == [[1, 0, 0, 0], [0, 0, 0, 0]]


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (1, [[1], [0]], r"batches\[1\]: targets\[1\] must hold units"),
        (1, [1, 2], r"targets must be \(batch=2, labels\)"),
        (2, [6, 0], r"targets\[1\] cannot fit"),
        (3, [1, 2], r"target_lengths\[1\] must lie between 0 and 1"),
        (4, torch.zeros(2, 3), r"gate_inputs must be \(batch=2, gate_size=2\)"),
        (4, torch.tensor([[0, 0], [0, torch.nan]]), r"gate_inputs\[1\] must be finite"),
    ],
)
def test_a_bad_batch_is_named(place, value, message):
    bad = list(batch(0, 2))
    bad[place] = value
    with pytest.raises(ValueError, match=message):
        mixture_of().fit([batch(0, 2), bad])


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="SegmentNetwork is not linear"):
        Mixture(LogLinear(HMMS, 4, [SegmentNetwork()], hidden_size=2), 1)
    with pytest.raises(ValueError, match=r"bigram must be \(previous=4, next=4\)"):
        mixture_of(bigram=torch.zeros(3, 3))
    for name, value in {"criterion": "mbr", "l2": 0, "sweeps": 0, "update": "x"}.items():
        with pytest.raises(ValueError, match=f"{name} must be"):
            mixture_of().fit([], **{name: value})
    with pytest.raises(ValueError, match="at least one batch"):
        mixture_of().fit([])
