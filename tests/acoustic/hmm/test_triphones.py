"""Cross-word triphones, against an enumeration of every sentence, pause and state path."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from toys import FEATURES, NOTHING_PRUNED, PRONUNCIATIONS, TEXT

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.hmm.decision_tree import (
    PAUSE,
    ContextStatistics,
    find_questions,
    grow_tree,
    symbol,
)
from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.hmm.triphones import TriphoneInventory
from asrstruct.heads.log_linear import LogLinear
from asrstruct.kernels.plain.alignment import align
from asrstruct.scorespace.base import Basis
from asrstruct.scorespace.features.derivatives import Derivatives
from asrstruct.search import estimate_ngram
from asrstruct.search.beam_search import search
from asrstruct.search.graph import DecodingGraph
from asrstruct.search.settings import DecisionRule, Pruning
from asrstruct.segmental.hmm_set import pack
from asrstruct.spaces.segment_lattice import SegmentLattice
from asrstruct.system.searchers import AllSegmentations

FRAMES = 5


def statistics(means, frames=100.0):
    return frames * np.stack([np.ones_like(means), means, means**2 + 1], -1)


def triphones(pronunciations=PRONUNCIATIONS):
    """Phones of one state, with a pdf for every context."""
    untied = TriphoneInventory.untied(Inventory.spell(pronunciations, 1, 1), pronunciations, 1)
    contexts = np.array([*itertools.product((1, 2), range(5), range(5))])
    seen = ContextStatistics(contexts, statistics(np.random.default_rng(0).normal(size=50)))
    untied = replace(untied, self_loops=[0.6, 0.3, 0.8])
    return untied.tied(*grow_tree(seen, [[s] for s in range(5)], 3, 100, 1))


def paths(inventory, emissions):
    """(words with their spans, acoustic weight, transition weight) of every state path."""
    silence = len(inventory.words)
    tokens = [(w, way) for w, ways in enumerate(inventory.spelled) for way in ways]

    def shown(token, side):
        return PAUSE if token[0] == silence else symbol(inventory.spelled[token[0]][0][side], True)

    for count in range(1, len(emissions) + 1):
        for said in itertools.product([*tokens, (silence, [None])], repeat=count):
            padded, states = [(silence,), *said, (silence,)], []
            for at, (word, way) in enumerate(said):
                inner = [symbol(phone, False) for phone in way if word != silence]
                around = [shown(padded[at], -1), *inner, shown(padded[at + 2], 0)]
                states += [
                    (at, 0, 0, 0) if word == silence else (at, 1 + phone, around[i], around[i + 2])
                    for i, phone in enumerate(way)
                ]
            pdfs = inventory.context_tree.pdfs(np.array(states)[:, 1:])
            for cuts in itertools.combinations(range(1, len(emissions)), len(states) - 1):
                sizes = np.diff([0, *cuts, len(emissions)])
                if (sizes[pdfs == 0] > 1).any():
                    continue
                stay = np.array(inventory.self_loops)[pdfs]
                moves = ((sizes - 1) * np.log(stay) + np.log1p(-stay))[pdfs > 0].sum()
                owners = np.repeat([state[0] for state in states], sizes)
                spans = [
                    (word, *np.searchsorted(owners, [at, at + 1]).tolist())
                    for at, (word, _) in enumerate(said)
                    if word != silence
                ]
                yield spans, float(emissions[range(len(owners)), pdfs.repeat(sizes)].sum()), moves


@pytest.fixture(scope="module")
def case():
    torch.manual_seed(0)
    model = Gmm(triphones(), FEATURES).double()
    model.means.normal_()
    features = torch.randn(2, FRAMES, 3).double()
    emissions = model(features, None)
    emissions = emissions - emissions.amax(2, keepdim=True)
    found = [list(paths(model.inventory, own)) for own in (emissions[0], emissions[1, :3])]
    return model, features, emissions, found


def total(found, words=None):
    chosen = (a + b for spans, a, b in found if words in (None, [word for word, _, _ in spans]))
    return np.logaddexp.reduce([-math.inf, *chosen])


def gathered(model, features, pruning=NOTHING_PRUNED, transcripts=([0, 2], [1])):
    basis = Basis({"m": model}, {"m": DecisionRule(1.0)}, Durations(FRAMES, [0.0] * 4))
    hypotheses = AllSegmentations(torch.zeros(4, 4).double(), pruning)
    return basis, hypotheses.search(basis, {"m": features}, torch.tensor([FRAMES, 3]), transcripts)


@pytest.mark.parametrize("words", [[], [1], [0, 2], [1, 1, 0], [2, 0, 1]])
def test_a_transcripts_hmm_holds_its_paths(case, words):
    model, _, emissions, found = case
    hmm = pack([model.inventory.transcript_hmm(words)[0]])
    totals = align(emissions[:1], hmm, torch.tensor([FRAMES])).totals
    assert float(totals) == pytest.approx(total(found[0], words))


def test_a_lattice_scores_each_word_beside_its_neighbours(case, kernels):
    model, features, _, found = case
    basis, evidence = gathered(model, features)
    stored = SegmentLattice.from_tensors(evidence.space.to_tensors(), 4)
    for lattice in (evidence.space, stored):
        space = LogLinear(basis, {}).double()(replace(evidence, space=lattice, known={}))
        assert space.total().tolist() == pytest.approx([total(own) for own in found])
        references = [total(found[0], [0, 2]), total(found[1], [1])]
        assert space.reference().total().tolist() == pytest.approx(references)


def test_a_narrow_beam_keeps_the_reference_inside_the_lattice(case):
    model, features, _, found = case
    basis, evidence = gathered(model, features, Pruning(0.5, 0.5, 6.0), ([2, 2], [2]))
    space = LogLinear(basis, {}).double()(evidence)
    assert len(space.scores) < len(gathered(model, features)[1].space.scores) / 4
    assert space.reference().total().isfinite().all()
    assert (space.total() >= space.reference().total() - 1e-9).all()
    assert space.total()[0] < total(found[0])


@pytest.mark.parametrize("per_unit", [False, True])
def test_derivatives_are_for_the_states_in_context(case, per_unit):
    model, features = case[:2]
    basis, evidence = gathered(model, features)
    feature = Derivatives(1.0, 0.0, 0.0, 0.0, True, per_unit, False, 0.0)
    direction = torch.randn_like(model.means)
    weights = {"m_means": direction[:, feature._columns(model, basis)[0]]}

    def likelihoods(step):
        moved = model.with_mixtures(model.weights, model.means + step * direction, model.variances)
        return replace(evidence, known={}, _emissions={"m": moved(features, None)}).likelihoods("m")

    expected = (likelihoods(1e-6) - likelihoods(-1e-6)) / 2e-6
    torch.testing.assert_close(feature.scores(weights, basis, evidence), expected)


@pytest.mark.parametrize("seed", range(5))
def test_the_graph_finds_the_best_path(seed):
    pronunciations = {word: ways[:1] for word, ways in PRONUNCIATIONS.items()}
    inventory = triphones(pronunciations)
    phones, lexicon = inventory.phones(pronunciations)
    lm = estimate_ngram(TEXT, 1, list(pronunciations)).for_words(list(pronunciations))
    hmms = phones.topology(torch.device("cpu"))
    graph = DecodingGraph.build(hmms, lexicon, lm, 1.0, phones.windows)
    emissions = 3 * np.random.default_rng(seed).normal(size=(FRAMES, inventory.num_pdfs))

    def weight(path):
        return path[1] + path[2] + sum(lm.log_prob(inventory.words[w]) for w, _, _ in path[0])

    found = search(graph, emissions, scale=1.0, penalty=0.0, beam=100.0, lattice_beam=1.0)
    assert found.best == max(paths(inventory, emissions), key=weight)[0]


def test_the_tree_finds_planted_classes_of_neighbours():
    """Phones 0, 2 and 4 sound alike, and root 1 changes after them; root 2, before a pause."""
    rng, phones = np.random.default_rng(0), np.arange(6)
    questions = find_questions(statistics(5.0 * (phones % 2) + 0.1 * rng.normal(size=6))[:, None])
    contexts = np.array([*itertools.product((1, 2), range(13), range(13))])
    root, left, right = contexts.T
    planted = np.where(root == 1, (left > 0) & ((left - 1) // 2 % 2 == 0), 2 + (right == PAUSE))
    seen = ContextStatistics(
        contexts[::2], statistics(3.0 * planted + rng.normal(size=338) / 9)[::2]
    )
    tree, parents = grow_tree(seen, questions, roots=3, leaves=5, min_frames=1)
    pairs = set(zip(planted, tree.pdfs(contexts), strict=True))
    assert len(pairs) == len({pdf for _, pdf in pairs}) == 4
    assert sorted(parents) == [0, 1, 1, 1, 2, 2, 2]
    assert grow_tree(seen, questions, 3, 50, min_frames=1e5)[1] == [0, 1, 2]
