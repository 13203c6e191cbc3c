import math
from collections import defaultdict
from dataclasses import replace

import pytest
from enumeration import log_sum
from toy_heads import lattice_paths, setting

from asrstruct.kernels.dispatch import plain_kernels
from asrstruct.search.settings import Pruning
from asrstruct.spaces.push_forward import Survival, push_forward, split_by

SMALL = Pruning(6.0, 1.0, 3.0)
TRANSCRIPTS = [(0, 2), (1,)]


def weighted(with_references=True):
    head, gather = setting(SMALL, {})
    lattice = head(gather()).detached()
    return lattice if with_references else replace(lattice, reference_graph=None)


def split(lattice, survival):
    """The split lattice, and the words before each of its pairs."""
    tensors, tree, after = push_forward(lattice, survival)

    def words(history):
        return (*words(tree.parents[history]), tree.words[history]) if tree.depths[history] else ()

    return split_by(lattice, tensors), [words(history) for history in after]


def prefixes(lattice):
    """For each node, every (weight, words, pairs) of a path to it."""
    dag, count, words = lattice.graph.dag, len(lattice.scores), lattice.pairs.word.tolist()
    reaching = defaultdict(list, {start: [(0.0, (), ())] for start in dag.starts.tolist()})
    arcs = (dag.sources, dag.targets, lattice.graph.items, lattice.arc_weights())
    for source, target, item, weight in zip(*(x.tolist() for x in arcs), strict=True):
        pair = (item - count,) * (item >= count)
        step = tuple(words[own] for own in pair)
        reaching[target] += [(x + weight, w + step, p + pair) for x, w, p in reaching[source]]
    return reaching


def whole_paths(lattice):
    reaching = prefixes(lattice)
    return [reaching[final] for final in lattice.graph.dag.finals.tolist()]


def is_exact(path, before):
    _, words, pairs = path
    return all(before[pair] == words[:position] for position, pair in enumerate(pairs))


@pytest.mark.parametrize("survival", [(1, 1.0, 1), (2, 2.0, 2), (3, math.inf, 1), (99, 99.0, 9)])
def test_the_paths_and_their_weights_stay(survival):
    lattice = weighted()
    found, _ = split(lattice, Survival(*survival))
    assert len(found.graph.items) <= (survival[0] + 1) * len(lattice.graph.items)
    for new, old in [(found, lattice), (found.reference(), lattice.reference())]:
        assert [*map(sorted, lattice_paths(new))] == [*map(sorted, lattice_paths(old))]
        totals = [log_sum(x for _, x in own) for own in lattice_paths(old)]
        with plain_kernels():
            assert new.total().tolist() == pytest.approx(totals)
        assert new.total().tolist() == pytest.approx(totals)


def test_without_limits_every_path_has_its_own_histories():
    found, before = split(weighted(), Survival(10**6, math.inf, 99))
    paths = [path for own in whole_paths(found) for path in own]
    assert len({words for _, words, _ in paths}) > 10
    assert all(is_exact(path, before) for path in paths)


@pytest.mark.parametrize("survival", [(1, math.inf, 9), (9, 0.0, 9)])
def test_one_history_is_that_of_the_best_path_to_the_node(survival):
    lattice = weighted(with_references=False)
    found, before = split(lattice, Survival(*survival))
    reaching, count = prefixes(lattice), len(lattice.scores)
    assert found.graph.dag.num_nodes == lattice.graph.dag.num_nodes
    for source, item in zip(found.graph.dag.sources.tolist(), found.graph.items, strict=True):
        if item >= count:
            assert before[item - count] == max(reaching[source])[1]


@pytest.mark.parametrize("most", [1, 2, 3])
def test_the_best_sentences_and_the_reference_have_their_own_histories(most):
    found, before = split(weighted(), Survival(most, math.inf, 99))
    both = zip(whole_paths(found), whole_paths(found.reference()), TRANSCRIPTS, strict=True)
    for paths, references, transcript in both:
        best = {}
        for path in sorted(paths, reverse=True):
            best.setdefault(path[1], path)
        spoken = [path for path in paths if path[1][:-1] == transcript]
        assert spoken and references and len(best) > most
        assert all(is_exact(p, before) for p in [*[*best.values()][:most], *spoken, *references])
    assert not all(is_exact(path, before) for path in whole_paths(found)[0])


def test_histories_that_end_alike_are_merged():
    found, before = split(weighted(with_references=False), Survival(10**6, math.inf, 2))
    paths = [path for own in whole_paths(found) for path in own]
    assert not all(is_exact(path, before) for path in paths)
    for _, words, pairs in paths:
        assert all(before[pair][-2:] == words[:place][-2:] for place, pair in enumerate(pairs))
