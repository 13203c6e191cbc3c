"""The Triton bodies for lattices, alignment and lattice-free MMI, against the plain ones."""

import math
import random

import numpy as np
import pytest
import torch
from enumeration import random_hmm, random_space
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only
from triton_bodies import DEVICE, NUMPY_REMARKS, agree, body, integers, topology, weights

from asrstruct.acoustic.neural.lattice_free import Numerators, denominator_graph
from asrstruct.kernels.structures import Chain, Dag, Topology
from asrstruct.segmental import HmmSet
from asrstruct.segmental.hmm_set import Hmm
from asrstruct.spaces.pruning import prune

pytestmark = NUMPY_REMARKS


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def moved(structure):
    return tree_map_only(torch.Tensor, lambda tensor: tensor.to(DEVICE), structure)


def graph(arcs, levels, starts, finals):
    ends = integers(arcs).view(-1, 2).T
    return Dag(*ends, integers(levels), integers(starts), integers(finals), max(finals) + 1)


def ladder(rungs):
    """Two utterances, in each of which two arcs join every node to the next."""
    arcs = [(node - 2, node) for node in range(2, 2 * rungs + 2) for _ in range(2)]
    return graph(arcs, range(0, len(arcs) + 1, 4), [0, 1], [2 * rungs, 2 * rungs + 1])


def pruned():
    return moved(prune(random_space(0, lengths=(3, 2, 1)), math.inf, math.inf, 1000).graph.dag)


GRAPHS = {
    "pruned": pruned,
    "a dead end and an empty level": lambda: graph(
        [(0, 2), (1, 3), (0, 4), (2, 5), (0, 5), (3, 6)], [0, 3, 3, 6], [0, 1], [5, 6]
    ),
    "a final out of reach": lambda: graph([(0, 3), (2, 4)], [0, 2], [0, 1], [3, 4]),
    "an earliest arc from out of reach": lambda: graph(
        [(0, 3), (2, 3), (1, 4), (3, 5), (4, 6)], [0, 3, 5], [1, 2], [6, 5]
    ),
}


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("maximum", [False, True])
def test_totals_and_marginals_of_lattices(name, maximum):
    dag = GRAPHS[name]()
    arcs = weights(len(dag.sources), impossible=0.1 * (name == "pruned"))
    totals, _ = agree("dag", lambda b, w: b.total(w, dag, maximum), arcs)
    agree("dag", lambda b, w: b.marginals(w, dag, maximum), arcs, order=1 - maximum)
    assert totals.isfinite().any()


@pytest.mark.parametrize(
    ("name", "programs"),
    [
        ("a dead end and an empty level", [2, 2, 0, 1, 0, 0, 1]),
        ("a final out of reach", [2, 2, 2, 0, 2]),
        ("an earliest arc from out of reach", [2, 2, 2, 0, 0, 0, 0]),
    ],
)
def test_each_utterance_has_a_program_unless_their_nodes_cannot_be_told_apart(name, programs):
    dag = Dag(*(part.contiguous() for part in GRAPHS[name]()[:5]), len(programs))
    assert body("cuda", "dag")._programs(dag).tolist() == programs


@pytest.mark.parametrize("name", ["total", "marginals"])
def test_higher_derivatives_of_lattices(name):
    dag = ladder(2)
    agree("dag", lambda b, w: getattr(b, name)(w, dag, False), weights(8, impossible=0), order=2)


def test_the_posteriors_of_a_lattice_pass_gradcheck():
    dag, arcs = ladder(2), weights(8, impossible=0).requires_grad_()
    marginals = body("cuda", "dag").marginals
    assert torch.autograd.gradcheck(lambda w: marginals(w, dag, False), arcs, fast_mode=True)


@pytest.mark.parametrize(("maximum", "shares"), [(False, [0.5, 0.5]), (True, [1, 0])])
def test_huge_arcs_that_tie_share_a_flow_of_one(maximum, shares):
    found = body("cuda", "dag").marginals(
        torch.full((8,), -1e30, device=DEVICE), ladder(2), maximum
    )
    assert found.dtype == torch.float32 and found.tolist() == shares * 4


@pytest.mark.parametrize("maximum", [False, True])
def test_a_nan_arc_leaves_only_its_own_utterance_without_a_total(maximum):
    arcs = weights(8, impossible=0)
    arcs[1] = math.nan
    assert body("cuda", "dag").total(arcs, ladder(2), maximum).isnan().tolist() == [True, False]


def test_lattices_without_arcs():
    dag, arcs = graph([], [0], [0, 1], [0, 2]), weights(0).requires_grad_()
    totals = body("cuda", "dag").total(arcs, dag, False)
    totals.sum().backward()
    assert totals.tolist() == [0.0, -math.inf] and arcs.grad.shape == (0,)


def assert_same(kernel, function, emissions, *rest, dtype=torch.float64, tolerance=1e-9):
    emissions = emissions.to(dtype)
    found = getattr(body("cuda", kernel), function)(emissions, *rest)
    expected = getattr(body("plain", kernel), function)(emissions.double(), *rest)
    assert [each.dtype for each in found[:2]] == [torch.float64, dtype]
    doubled = [each.double() for each in found]
    torch.testing.assert_close(doubled, list(expected), rtol=0, atol=tolerance)
    return found


def test_alignment_to_any_topology_ignores_the_padding():
    rng = random.Random(1)
    hmms, lengths = topology([random_hmm(rng, 3) for _ in range(4)]), integers([3, 0, 19, 1])
    emissions = weights(4, 19, 4, impossible=0.02)
    emissions[0, 3:], emissions[1] = math.nan, math.inf
    assert assert_same("alignment", "align", emissions, hmms, lengths).arc_counts.any()


def test_alignment_with_more_arcs_than_one_block_of_terms_and_with_none():
    everywhere = dict.fromkeys(range(6), -1.0)
    arcs = [(source, target, -source / 3) for source in range(6) for target in range(6)]
    hmms = [Hmm([0, 1, 2, 0, 1, 2], everywhere, everywhere, arcs), Hmm([1], {0: 0}, {0: 0})]
    assert_same("alignment", "align", weights(2, 3, 3), topology(hmms), integers([3, 1]))
    assert_same("alignment", "align", weights(1, 3, 3), topology(hmms[1:]), integers([2]))


def test_alignment_of_float32_emissions_is_summed_in_float64():
    emissions, hmms = weights(1, 12, 3, impossible=0) - 1e5, HmmSet.left_to_right(1, 3)
    rest = (hmms.topology(DEVICE), integers([12]))
    assert_same("alignment", "align", emissions, *rest, dtype=torch.float32, tolerance=1e-5)


def test_the_numerator_of_lattice_free_mmi():
    chunks = [(np.array([0, 1, 3]), np.array([-1.0, 1, 3, 7])), (np.array([3]), np.array([0.0, 4]))]
    hmms, _, allowed = Numerators.of(chunks, [6, 3], 6, 1.0)
    scores = weights(2, 6, 6, impossible=0).masked_fill(~allowed.to(DEVICE), -math.inf)
    found = assert_same("alignment", "align", scores, Topology(*moved(hmms)), integers([6, 3]))
    assert found.totals.isfinite().all()


def denominator(leak, units=12):
    sequences = np.random.default_rng(0).integers(0, units, (30, 20))
    return moved(denominator_graph(np.maximum(2 * sequences - 1, 0), 0, leak))


@pytest.mark.parametrize("leak", [0.0, 0.1])
def test_the_denominator_of_lattice_free_mmi(leak):
    emissions, lengths = -weights(5, 3, 24, impossible=0).abs(), integers([5, 0, 2])
    _, counts = assert_same("unit_graph", "occupancies", emissions, denominator(leak), lengths)
    torch.testing.assert_close(counts.sum((0, 2)), lengths.double())


def test_the_denominator_survives_the_lowest_emissions_in_float32():
    emissions = torch.full((8, 1, 24), -40.0, device=DEVICE)
    emissions[::2, 0, 4] = emissions[1::2, 0, 23] = 0.0
    rest = (denominator(0.1), integers([8]))
    assert_same("unit_graph", "occupancies", emissions, *rest, dtype=torch.float32, tolerance=1e-4)


def test_a_denominator_with_more_states_than_one_block():
    graph = denominator(0.1)
    copies = torch.arange(90, device=DEVICE)[:, None] * len(graph.initial)
    graph = graph._replace(
        **{name: getattr(graph, name).repeat(90) for name in ("first_pdfs", "later_pdfs")},
        **{name: (getattr(graph, name) + copies).flatten() for name in ("sources", "targets")},
        initial=graph.initial.repeat(90) / 90,
        weights=graph.weights.repeat(90),
    )
    emissions = -weights(2, 1, 24, impossible=0).abs()
    assert_same("unit_graph", "occupancies", emissions, graph, integers([2]))


def lattice_work(size):
    dag, arcs, kernel = ladder(size), weights(4 * size).requires_grad_(), body("cuda", "dag")

    def work():
        (kernel.total(arcs, dag, False).sum() + kernel.marginals(arcs, dag, False).sum()).backward()
        kernel.marginals(arcs, dag, True)

    return work


def alignment_work(size):
    hmms, emissions = HmmSet.left_to_right(1, size).topology(DEVICE), weights(1, size, size)
    return lambda: body("cuda", "alignment").align(emissions, hmms, integers([size]))


def denominator_work(size):
    graph, emissions = denominator(0.1, size), weights(size, 1, 2 * size)
    return lambda: body("cuda", "unit_graph").occupancies(emissions, graph, integers([size]))


def chain_work(size):
    chain = Chain(weights(1, size, 2, 2), weights(1, size), weights(1, 3, 3), integers([size]))
    kernel = body("cuda", "chain")
    return lambda: (
        kernel.backtrace(chain, kernel.forward_tables(chain, True)),
        kernel.entropy(chain),
    )


@pytest.mark.parametrize(
    ("kernel", "work", "waits"),
    [
        ("dag", lattice_work, 0),
        ("alignment", alignment_work, 1),
        ("unit_graph", denominator_work, 0),
        ("chain", chain_work, 0),
    ],
)
def test_the_hosts_work_does_not_grow_with_frames_or_arcs(monkeypatch, kernel, work, waits):
    """No kernel runs here, so the host cannot be steered by what one computes, either."""

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            steps[-1].append(function.overloadpacket.__name__)
            return function(*arguments, **options or {})

    monkeypatch.setattr(body("cuda", kernel), "launch", lambda *_, **__: steps[-1].append("launch"))
    steps = []
    for run in (work(5), work(40)):
        steps.append([])
        with Recorder():
            run()
    assert steps[0] == steps[1] and "launch" in steps[0]
    assert sum(step in ("_local_scalar_dense", "nonzero") for step in steps[0]) == waits
