from types import SimpleNamespace

import pytest
import torch
from enumeration import log_sum, state_paths
from toy_heads import NOTHING_PRUNED, lattice_paths, setting
from toys import word_hmm

from asrstruct.criteria.cml import Cml
from asrstruct.learning.full_batch import Lbfgs
from asrstruct.learning.objective import Objective
from asrstruct.scorespace.features.pronunciations import Pronunciations
from asrstruct.scorespace.features.word_ngrams import WordNgrams
from asrstruct.search.settings import Pruning
from asrstruct.spaces.histories import with_histories
from asrstruct.spaces.segment_lattice import BOUNDARY

SMALL = Pruning(5.0, 1.0, 3.0)


@pytest.mark.parametrize("length", [1, 2, 3])
@pytest.mark.parametrize("part", ["all", "reference"])
def test_each_step_knows_the_words_before_it_on_every_path(length, part):
    head, gather = setting(SMALL)
    lattice, table = head(gather()), torch.randn([4] * (length + 1), dtype=torch.float64)
    split = with_histories(lattice, length)
    split = split.plus_pairs(table[(*split.histories.flip(0), split.pairs.word)])
    if part == "reference":
        lattice, split = lattice.reference(), split.reference()

    def added(words):
        padded = (*[BOUNDARY] * length, *words, BOUNDARY)
        return sum(table[padded[i : i + length + 1]].item() for i in range(len(words) + 1))

    for found, paths in zip(lattice_paths(split), lattice_paths(lattice), strict=True):
        found, expected = sorted(found), sorted((w, x + added(w)) for w, x in paths)
        assert [words for words, _ in found] == [words for words, _ in expected]
        assert [x for _, x in found] == pytest.approx([x for _, x in expected])
    totals = [log_sum(x for _, x in own) for own in lattice_paths(split)]
    assert split.total().tolist() == pytest.approx(totals)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_sentence_has_one_weight_for_each_of_its_ngrams(order):
    head, gather = setting(SMALL, {"ngrams": WordNgrams(1.0, order, 1 << 20)}, trained=False)
    best = head(gather()).reference().total(maximum=True)
    counts = torch.autograd.grad(best.sum(), head.offsets["ngrams/hashed"])[0]
    ngrams = [
        (*[BOUNDARY] * (n - 1), *words, BOUNDARY)[i : i + n]
        for words in [(0, 2), (1,)]
        for n in range(1, order + 1)
        for i in range(len(words) + 1)
    ]
    assert sorted(counts[counts != 0].tolist()) == sorted(map(ngrams.count, set(ngrams)))


@pytest.mark.parametrize("cost", ["anchor", "exact_words"])
def test_ngrams_alone_learn_the_transcripts(cost):
    head, gather = setting(SMALL, {"ngrams": WordNgrams(5.0, 3, 1000)}, trained=False)

    def said():
        return [[word for word, _, _ in path] for path in head(gather()).best_words()]

    assert said() != [[0, 2], [1]]
    objective = Objective(head, Cml(1.0, cost=cost), [gather()], SimpleNamespace(l1=0, l2=1))
    next(Lbfgs(15).epochs(objective))
    assert said() == [[0, 2], [1]]


def test_pronunciation_features_are_the_posteriors_of_the_variants():
    feature = Pronunciations(1.0)
    head, gather = setting(NOTHING_PRUNED, {"variants": feature})
    evidence, inventory = gather(), head.basis.models["gmm"].inventory
    assert feature.priors(head.basis)["variants"].shape == (2,)
    weights = torch.tensor([1.0, 10.0], dtype=torch.float64)
    found = feature.scores({"variants": weights}, head.basis, evidence)
    segments, emissions = evidence.space.segments, evidence.emissions("gmm")
    assert not found[segments.unit != 0].any()

    def likelihood(chain, frames):
        one = SimpleNamespace(chains=[[chain]], self_loops=inventory.self_loops)
        return log_sum(weight for _, weight in state_paths(word_hmm(one, 0), frames))

    for place in (segments.unit == 0).nonzero()[::3, 0].tolist():
        utterance, start, extent, _ = (int(axis[place]) for axis in segments)
        frames = emissions[utterance, start : start + extent + 1]
        own = torch.tensor([likelihood(chain, frames) for chain in inventory.chains[0]])
        assert found[place].item() == pytest.approx(
            float(own.softmax(0).double() @ weights), rel=1e-5
        )
