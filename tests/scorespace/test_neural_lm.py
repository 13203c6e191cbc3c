import math
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from toy_heads import lattice_paths, setting
from toys import PRONUNCIATIONS

from asrstruct.criteria.cml import Cml
from asrstruct.criteria.margin import Margin
from asrstruct.errors import InputError
from asrstruct.experiment.systems.lstm import LstmTraining, Sizes, Text
from asrstruct.heads.log_linear import LogLinear
from asrstruct.learning.cutting_plane import CuttingPlane
from asrstruct.learning.objective import Objective
from asrstruct.lm import lstm_learner
from asrstruct.lm.lstm_learner import LstmLearner, word_parts
from asrstruct.scorespace.features import neural_lm
from asrstruct.scorespace.features.neural_lm import NeuralLm
from asrstruct.scorespace.features.word_ngrams import WordNgrams
from asrstruct.search.settings import Pruning

SMALL = Pruning(5.0, 1.0, 3.0)
SENTENCES = [[0, 1, 2, 2], [], [1, 3, 0], [2]]  # word 3 is outside the vocabulary


def learner(dropout=0.0):
    torch.manual_seed(0)
    own = LstmLearner([*PRONUNCIATIONS], torch.tensor([5, 1, 3, 2, 4]), 8, dropout)
    own.parts.data.normal_()
    return own


def with_lstm(features, weights):
    plain, gather = setting(SMALL, {}, trained=False)
    model = learner().finished()
    model.held_out = frozenset({"new"})
    head = LogLinear(replace(plain.basis, neural_lm=model), features).double()
    head.offsets["lstm/shared"].data = torch.tensor(weights, dtype=torch.float64)
    return head, plain, gather


def test_the_finished_model_gives_the_probabilities_that_were_trained():
    own, text = learner(), Text.of(SENTENCES, 3)
    found = own.finished().sentence_log_probs(SENTENCES)
    assert found.isinf().nonzero().flatten().tolist() == [7]
    loss = own.loss(*text.batch(range(4)))
    assert loss.item() == pytest.approx(-found[found.isfinite()].mean().item(), rel=1e-5)


def test_the_next_words_probabilities_sum_to_one():
    model = learner().finished()
    steps = [model.sentence_log_probs([[1, 3, *last]])[2] for last in ([0], [1], [2], [])]
    assert torch.stack(steps).exp().sum().item() == pytest.approx(1.0)


def test_ranks_share_a_batch_without_changing_its_loss():
    own, batch = learner(0.3), Text.of(SENTENCES, 3).batch(range(4))

    def loss(share):
        torch.manual_seed(1)
        return own.loss(*batch, share).item()

    shared = sum(loss(slice(rank, 4, 5)) for rank in range(5))
    assert shared == pytest.approx(loss(slice(None)), rel=1e-5)


def test_a_long_line_is_cut_and_loses_no_word():
    text = Text.of([[0] * 250, [1] * 99, [2] * 100], 3)
    assert text.lengths.tolist() == [100, 100, 51, 100, 100, 1]
    sentences, lengths = text.batch(range(6))
    predicted = [w for row, n in zip(sentences.T, lengths, strict=True) for w in row[1 : n + 1]]
    assert predicted == text.tokens[1:].tolist()


def test_a_rare_word_is_made_of_what_it_shares():
    words = ["walked", "walking", "walks", "talked", "baked", "zzz"]
    members, shares = word_parts(words, [9, 1, 1, 1, 1, 0])
    parts = [set(own[used > 0].tolist()) for own, used in zip(members, shares, strict=True)]
    assert shares[:, 0].tolist() == [1, 0, 0, 0, 0, 0]
    assert parts[0] & parts[1] and parts[0] & parts[3] and not parts[0] & parts[5]


def test_a_sampled_softmax_learns_what_came_two_words_before(monkeypatch):
    monkeypatch.setattr(lstm_learner, "_SAMPLES", 5)
    sentences, words = [[n, 20, 21 + n] for n in range(4)], [f"w{n}" for n in range(41)]
    training = LstmTraining(words, Text.of(sentences * 20, 41), Sizes(64, 12, 0.0, 16), 0)
    training.run("lstm", torch.device("cpu"), None)
    found = training.learner.finished().sentence_log_probs(sentences).view(4, 4).exp()
    assert found[:, 1:].min() > 0.8 and found[:, 0].sum() > 0.8


def test_sizes_follow_the_text_within_bounds():
    small, typical, huge = (Sizes.of(n, NeuralLm(1.0)) for n in (50, 400_000, 10**10))
    assert small.width < typical.width < huge.width == 512
    assert small.epochs > typical.epochs > huge.epochs >= 1
    assert Sizes.of(50, NeuralLm(1.0, width=5, epochs=3, dropout=0.0))[:3] == (5, 3, 0.0)


@pytest.mark.parametrize("part", ["all", "reference"])
def test_a_sentence_gets_the_lstms_probability_in_place_of_the_ngrams(monkeypatch, part):
    monkeypatch.setattr(neural_lm, "_MERGING_WORDS", 99)
    monkeypatch.setattr(neural_lm, "_LARGEST_RATIO", math.inf)
    head, plain, gather = with_lstm({"lstm": NeuralLm(1.0, 10**6, math.inf)}, [1.25, 0.0])
    found, without = head(gather()), plain(gather())
    without = without.weighted(without.scores, 0 * without.lm_weight)
    if part == "reference":
        found, without = found.reference(), without.reference()
    for paths, expected in zip(lattice_paths(found), lattice_paths(without), strict=True):
        said = {words for words, _ in paths if len(words) <= 4}
        lstm = {w: head.basis.neural_lm.sentence_log_probs([w]).sum().item() for w in said}
        expected = sorted((w, x + 1.25 * lstm[w]) for w, x in expected if w in said)
        paths = sorted(path for path in paths if path[0] in said)
        assert said and [x for _, x in paths] == pytest.approx([x for _, x in expected], abs=1e-4)


def test_the_second_feature_interpolates_linearly():
    first, second = (
        with_lstm({"lstm": NeuralLm(1.0)}, weights) for weights in ([1.0, 0.0], [0.0, 1.0])
    )
    evidence = first[2]()
    lstm, mixed = ((x.lm + x.pair_scores).exp() for x in (first[0](evidence), second[0](evidence)))
    torch.testing.assert_close(mixed, (lstm + first[0](evidence).lm.exp()) / 2)


def test_it_is_computed_once_and_is_silent_on_transcripts_that_it_has_seen():
    head, _, gather = with_lstm({"lstm": NeuralLm(1.0)}, [1.0, 1.0])
    evidence = replace(gather(), groups=["seen", "new"])
    space = head(evidence)
    assert torch.equal(space.pair_scores != 0, space.pairs.utterance == 1)
    head.basis.neural_lm.log_probs = None
    assert torch.equal(head(evidence).pair_scores, space.pair_scores)


def test_it_adds_to_other_language_features_in_any_order():
    features = {"lstm": NeuralLm(1.0, 1), "ngrams": WordNgrams(1.0, 3, 50)}
    head, plain, gather = with_lstm(features, [0.0, 0.0])
    alone = LogLinear(plain.basis, {"ngrams": features["ngrams"]}).double()
    alone.offsets["ngrams/hashed"].data = head.offsets["ngrams/hashed"].data.normal_()
    torch.testing.assert_close(head(gather()).total(), alone(gather()).total())


@pytest.mark.parametrize("weight", [-30.0, 30.0])
def test_the_reference_never_outweighs_the_lattice(weight):
    head, _, gather = with_lstm({"lstm": NeuralLm(1.0, 1)}, [weight, 0.0])
    assert (Cml()(head(gather())) > -1e-3).all()


def test_the_structured_svm_takes_exact_costs_on_the_split_lattice():
    head, _, gather = with_lstm({"lstm": NeuralLm(1.0)}, [0.0, 0.0])
    criterion, penalties = Margin(1.0, cost="exact_words"), SimpleNamespace(l1=0, l2=0.1)
    before = criterion(head(gather())).sum()
    next(CuttingPlane(10, 0.01, 5).epochs(Objective(head, criterion, [gather()], penalties)))
    assert criterion(head(gather())).sum() < before


def test_bad_settings_are_refused():
    for name, value in {"histories": 0, "width": -1, "dropout": 1.0}.items():
        with pytest.raises(InputError, match=f"neural_lm.{name}"):
            NeuralLm(1.0, **{name: value})
    with pytest.raises(InputError, match="this model has none"):
        setting(SMALL, {"lstm": NeuralLm(1.0)})
    with pytest.raises(InputError, match="only one of the scorespaces a, b"):
        LogLinear.check({"a": NeuralLm(1.0), "b": NeuralLm(2.0)})
