import pickle
from collections import Counter
from dataclasses import replace
from math import factorial, prod

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from scipy.sparse import csr_array

from asrstruct.cluster.settings import ClusterSettings
from asrstruct.cluster.team import current_team
from asrstruct.criteria.cml import Cml
from asrstruct.criteria.margin import Margin
from asrstruct.heads.gates import Gates, statistics
from asrstruct.heads.lists import Lists
from asrstruct.io.sharding import summed
from asrstruct.learning.gibbs import Sampler, Sampling
from asrstruct.learning.heterogeneity import heterogeneity
from asrstruct.learning.list_losses import ListLoss
from asrstruct.training.gibbs_loop import Chain

GATES = Gates(2, 0, 0, variance=0.5, strength=4.0)
SAMPLING = Sampling(True, 1, 16, 1.0, False, "sample", False, 1.0, 1.0, 2, 10, 4, 2)


def two_way_lists(rivals):
    """Each list has a reference, and a rival with these features."""
    count, dim = rivals.shape
    rows = csr_array(np.stack([0 * rivals, rivals], 1).reshape(-1, dim))
    errors = np.tile([0.0, 1.0], (count, 1))
    return Lists(np.zeros((count, 2)), errors, rows, np.zeros((count, 0)), np.arange(count))


def partition(assignments):
    return frozenset(frozenset(np.flatnonzero(assignments == k)) for k in set(assignments))


def test_a_gates_marginal_is_the_integral_over_its_mean_and_variance():
    points = np.array([[0.3], [-1.0], [0.8]])

    def density(mean, variance):
        prior = stats.invgamma.pdf(variance, 2.0, scale=1.0)
        prior = prior * stats.norm.pdf(mean, 0, np.sqrt(variance / 0.5))
        return prior * prod(stats.norm.pdf(x, mean, np.sqrt(variance)) for x in points[:, 0])

    means, variances = np.linspace(-12, 12, 801), np.geomspace(1e-2, 100, 801)
    inner = integrate.simpson(density(means[None], variances[:, None]), x=means)
    sums = statistics(points).cumsum(0)
    marginals = GATES.log_marginal(sums)
    assert np.exp(marginals[2]) == pytest.approx(integrate.simpson(inner, x=variances), rel=1e-4)
    assert GATES.log_predictive(sums[1:2], points[2])[0] == pytest.approx(np.diff(marginals)[1])


@pytest.mark.parametrize(
    "changes",
    [
        {"concentration": 0.7},
        {"sample_concentration": True, "generalised": True, "weight": 0.6},
        {"infinite": False, "experts": 2, "concentration": 0.7},
        {"concentration": 0.7, "l2": 4.0, "shared_l2": 0.5},
    ],
    ids=["infinite", "generalised", "finite", "shared mean"],
)
@pytest.mark.slow
def test_frequencies_of_partitions_are_the_exact_posterior(changes):
    settings = replace(SAMPLING, **changes)
    rivals, points = np.array([3.0, 2.0, -3.0]), np.array([[0.5], [-0.6], [0.2]])
    grid = np.linspace(-8, 8, 4001)
    scores = rivals[:, None] * grid
    losses = 0.6 * np.maximum(1 + scores, 0) if settings.generalised else np.logaddexp(0, scores)

    means = grid[::20] if settings.shared_l2 else np.zeros(1)
    of_means = stats.norm.pdf(means, 0, (settings.shared_l2 or 1) ** -0.5)
    given_mean = stats.norm.pdf(grid, means[:, None], settings.l2**-0.5)

    def evidence(block):
        expert = given_mean @ np.exp(-losses[[*block]].sum(0)) * (grid[1] - grid[0])
        return expert * np.exp(GATES.log_marginal(statistics(points[[*block]]).sum(0)))

    def prior(sizes):
        def process(a):
            return a ** len(sizes) * prod(factorial(n - 1) for n in sizes) / (a * (a + 1) * (a + 2))

        if not settings.infinite:
            return (len(sizes) <= 2) * prod(0.7 + step for n in sizes for step in range(n))
        if not settings.sample_concentration:
            return process(0.7)
        return integrate.quad(lambda a: process(a) * np.exp(-a), 0, 60)[0]

    partitions = {partition(np.array(labels)) for labels in np.ndindex(3, 3, 3)}
    exact = {p: prior([*map(len, p)]) * of_means @ prod(map(evidence, p)) for p in partitions}

    sampler = Sampler(two_way_lists(rivals[:, None]), points, GATES, Margin(), settings)
    random, seen, sweeps = np.random.default_rng(0), Counter(), 1500
    state = sampler.start(random)
    for _ in range(sweeps):
        state = sampler.sweep(state, random)
        seen[partition(state.assignments)] += 1
    for own, weight in exact.items():
        assert seen[own] / sweeps == pytest.approx(weight / sum(exact.values()), abs=0.04)


def planted(count=240):
    """Three experts, whose gates overlap, and which disagree."""
    random = np.random.default_rng(1)
    owners, rivals = np.arange(count) % 3, random.normal(size=(count, 2))
    angles = 2 * np.pi * np.arange(3) / 3
    experts = np.stack([np.cos(angles), np.sin(angles)], 1)
    rivals *= -3 * np.sign((rivals * experts[owners]).sum(1, keepdims=True))
    points = 1.3 * experts[owners] + 0.45 * random.normal(size=(count, 2))
    return two_way_lists(rivals), points, owners, experts


@pytest.mark.parametrize(
    ("update", "criterion"), [("sample", Cml()), ("optimise", Cml()), ("optimise", Margin())]
)
def test_planted_experts_are_found_from_a_start_with_one(update, criterion):
    lists, points, owners, experts = planted()
    settings = replace(SAMPLING, update=update, steps=5)
    sampler = Sampler(lists, points, replace(GATES, variance=0.2), criterion, settings)
    random = np.random.default_rng(0)
    first = state = sampler.start(random)
    for sweep in range(30):
        state = sampler.sweep(state, random, sweep < 10)
    for owner, expert in enumerate(experts):
        found, share = Counter(state.assignments[owners == owner]).most_common(1)[0]
        assert share > 0.8 * 80
        assert state.offsets[found] @ expert > 0.95 * np.linalg.norm(state.offsets[found])
    assert sampler.objective(state) < sampler.objective(first)


@pytest.mark.parametrize("update", ["sample", "optimise"])
@pytest.mark.parametrize("sampled", [False, True])
@pytest.mark.parametrize("concentration", [1e-300, 1e300])
def test_extreme_concentrations_and_constant_gates_stay_finite(concentration, sampled, update):
    inputs = np.full((12, 2), 3.0)
    projection = GATES.projection(inputs, {"noise": 2})
    settings = replace(
        SAMPLING, concentration=concentration, sample_concentration=sampled, update=update
    )
    points = inputs @ projection[:-1] + projection[-1]
    sampler = Sampler(planted(12)[0], points, GATES, Cml(), settings)
    random = np.random.default_rng(0)
    state = sampler.sweep(sampler.start(random), random)
    assert len(state.offsets) == (1 if concentration < 1 else 12)
    state = sampler.sweep(state, random)
    assert np.isfinite(sampler.objective(state))
    assert all(np.isfinite(part).all() for part in sampler.sample(state))


@pytest.mark.parametrize("criterion", [Cml(1.0, outlier_loss=2.0), Margin(2.0)])
def test_gradient_of_the_loss_on_lists(criterion):
    lists, loss, point = planted(20)[0], ListLoss(criterion, 0.5), np.array([0.3, -0.2])
    value, gradient = loss.with_gradient(lists, point)
    moved = loss.table(lists, point + 1e-6 * np.eye(2)).sum(1)
    np.testing.assert_allclose(gradient, (moved - value) / 1e-6, rtol=1e-4)


def test_a_resumed_chain_ends_as_an_unbroken_one(tmp_path, caplog, monkeypatch):
    lists, points, _, _ = planted(30)

    monkeypatch.setattr(current_team(), "settings", ClusterSettings(checkpoint_seconds=0))

    def chain(file, fail_at=None):
        sampler, done = Sampler(lists, points, GATES, Cml(), replace(SAMPLING, shared_l2=1.0)), []
        sweep = sampler.sweep

        def counted(*arguments):
            if len(done) == fail_at:
                raise OSError
            done.append(1)
            return sweep(*arguments)

        sampler.sweep = counted
        own = Chain(sampler, SAMPLING, 3)
        own.run("test", torch.device("cpu"), tmp_path / file)
        return own, len(done)

    (tmp_path / "whole").write_bytes(b"cut short")
    whole, _ = chain("whole")
    assert "damaged" in caplog.text
    with pytest.raises(OSError):
        chain("broken", fail_at=7)
    resumed, sweeps = chain("broken")
    assert (sweeps, len(resumed.samples)) == (3, 3)
    assert resumed.trace == whole.trace
    np.testing.assert_equal(resumed.samples, whole.samples)


USUAL = replace(
    SAMPLING, experts=8, update="optimise", sample_concentration=True, shared_l2=3, significance=0.1
)
WIDE = Gates(2, 0, 0, variance=0.6, strength=1000.0)


def after(sweeps, sampler, **options):
    random = np.random.default_rng(0)
    state = sampler.start(random)
    for _ in range(sweeps):
        state = sampler.sweep(state, random, **options)
    return state


def one_kind(seed, count=200):
    """One expert suits all. The gate's points lie in clusters, of which one has more errors."""
    random = np.random.default_rng(seed)
    clusters = np.arange(count) % 3
    points = np.eye(3)[clusters, :2] * 2 + 0.3 * random.normal(size=(count, 2))
    rivals = random.normal(size=(count, 2)) * (1 + 2 * (clusters == 0))[:, None] - [0.5, 0]
    return two_way_lists(rivals), points - points.mean(0)


@pytest.mark.parametrize("update", ["sample", "optimise"])
def test_one_kind_of_speech_gets_one_expert_and_several_kinds_get_more(update):
    settings, (lists, points) = replace(USUAL, update=update), one_kind(0)
    state = after(4, Sampler(lists, points, WIDE, Cml(), settings))
    assert state.sizes.tolist() == [200] and state.offsets[0, 0] > 0
    untested = Sampler(lists, points, WIDE, Cml(), replace(settings, significance=1))
    assert len(after(4, untested).sizes) > 2
    sampler = Sampler(*planted()[:2], WIDE, Cml(), settings)
    assert sampler.p_value < 0.01 and len(after(4, sampler).sizes) > 2


@pytest.mark.parametrize("weights", [3, 40])
def test_the_test_for_kinds_keeps_its_level_and_finds_a_difference(weights, monkeypatch):
    monkeypatch.setattr("asrstruct.learning.heterogeneity._MOST_WEIGHTS", 16)
    monkeypatch.setattr("asrstruct.learning.heterogeneity._BLOCK", 25)
    random, p_values = np.random.default_rng(0), []
    for difference in [0.0] * 40 + [1.0]:
        points = random.normal(size=(60, 2))
        gradients = 1 + random.normal(size=(60, weights)) * (1 + (points[:, :1] > 0))
        gradients += difference * points[:, 1:]
        p_values.append(heterogeneity(csr_array(gradients), points, random))
    assert np.mean(np.array(p_values[:-1]) <= 0.1) <= 0.2 and p_values[-1] < 0.01


def test_a_small_expert_falls_back_on_what_the_others_learned():
    rivals = np.tile([-1.0, 0.0], (61, 1))
    rivals[-1] = [0.0, -1.0]  # The last list says nothing of the first weight.
    points, found = np.append(np.arange(60) % 2, 9.0)[:, None], {}
    for shared_l2 in (None, 0.1):
        settings = replace(USUAL, infinite=False, experts=3, steps=10, shared_l2=shared_l2)
        sampler = Sampler(two_way_lists(rivals), points, GATES, Cml(), settings)
        state, random = sampler.start(np.random.default_rng(0)), np.random.default_rng(0)
        sampler._assigned = lambda state, _: state._replace(assignments=np.arange(61) // 30)
        for _ in range(12):
            state = sampler.sweep(state, random)
        found[shared_l2] = state.offsets[2, 0], sampler.sample(state).offsets[-1, 0]
    assert found[None] == (0, 0)
    assert min(found[0.1]) > 2


def test_a_speakers_lists_go_to_an_expert_together():
    lists, points, owners, experts = planted()
    speakers = np.arange(240) % 12
    means = np.stack([points[speakers == speaker].mean(0) for speaker in range(12)])
    sampler = Sampler(lists, means, GATES, Cml(), replace(USUAL, steps=10), speakers)
    state = after(8, sampler)
    assert partition(state.assignments[speakers]) == partition(owners)
    assert (state.offsets[state.assignments[:3]] @ experts.T).argmax(1).tolist() == [0, 1, 2]


@pytest.mark.parametrize("update", ["sample", "optimise"])
def test_shards_give_the_same_chain_in_any_order_and_process(update, monkeypatch):
    def elsewhere(count, compute):
        counts.append(count)
        return summed(pickle.loads(pickle.dumps(compute))(n) for n in reversed(range(count)))

    arguments, counts = (*planted(60)[:2], GATES, Cml(), replace(USUAL, update=update)), []
    whole = after(3, Sampler(*arguments))
    monkeypatch.setattr("asrstruct.learning.gibbs._SHARD_LISTS", 25)
    np.testing.assert_equal(after(3, Sampler(*arguments), total=elsewhere), whole)
    assert len(counts) == 6 and min(counts) > 1


def test_a_gate_that_sees_nothing_leaves_only_the_shared_weights():
    settings = replace(USUAL, significance=1)
    sampler = Sampler(planted(30)[0], np.zeros((30, 0)), GATES, Cml(), settings)
    state = after(2, sampler)
    assert len(state.offsets) > 1 and state.mean.any()
    np.testing.assert_allclose(sampler.sample(state).offsets, [state.mean], rtol=1e-6)
