"""Words that the graph lacks must weigh what enumeration says, and what known words would."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from enumeration import log_sum, segmentations, state_paths
from toys import FEATURES, NOTHING_PRUNED, PRONUNCIATIONS, TEXT, first_pass, inventory, random_basis

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.hmm.decision_tree import PAUSE, ContextTree
from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.hmm.tied_phones import TiedPhones, phone_contexts
from asrstruct.acoustic.hmm.triphones import TriphoneInventory
from asrstruct.acoustic.neural.ctc import Ctc, CtcInventory
from asrstruct.errors import InputError
from asrstruct.experiment.config.composition import compose_config
from asrstruct.experiment.config.head_plan import chosen
from asrstruct.experiment.run.sources.greedy import GreedySource
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.frontend.spectral import FeatureConfig
from asrstruct.heads.log_linear import LogLinear
from asrstruct.lattice import best_path
from asrstruct.lm.bigram import word_loop
from asrstruct.scorespace.base import Basis
from asrstruct.scorespace.features.new_words import NewWords
from asrstruct.scorespace.ties import Ties
from asrstruct.search import estimate_ngram
from asrstruct.search.first_pass import Grammar
from asrstruct.search.open_vocabulary import NewWordCosts, spelled_words
from asrstruct.search.settings import DecisionRule
from asrstruct.search.spotting import Hmms, spot
from asrstruct.spaces.assembly import assemble
from asrstruct.spaces.expansion import ExtraWords, Limits, ScoredSegments, expand
from asrstruct.spaces.pieces import piece_of, whole_of
from asrstruct.spaces.segment_lattice import SegmentLattice
from asrstruct.system.searchers import AllSegmentations, FirstPassLattices
from asrstruct.system.system import HeadSystem
from asrstruct.text.ctc_tokens import CtcTokens
from asrstruct.text.hotwords import as_hotwords

CPU, WORDS = torch.device("cpu"), list(PRONUNCIATIONS)
WHOLE = PRONUNCIATIONS | {"bba": [["b", "b", "a"]]}
LETTERS = CtcTokens.of(["A", "<pad>", "|", "B", "C"], blank=1, delimiter=2)
PIECES = CtcTokens.of(["<blk>", "\u2581a", "\u2581b", "\u2581", "a", "b", "c"], blank=0)


def test_extra_words_and_phrases_match_enumeration():
    """Word 3 is new. Words 4 and 5 are a phrase of a new word and the known word 1."""
    lm, rng, frames = estimate_ngram(TEXT, 2, WORDS), np.random.default_rng(0), 4
    extra = ExtraWords(np.array([-1, -1, 1]), np.array([-2.0, -3.0, -3.0]), np.arange(3) == 1)
    spans = [(w, a, b) for a in range(frames) for w in range(6) for b in range(a + 1, frames + 1)]
    scores, gaps = dict(zip(spans, rng.normal(size=len(spans)), strict=True)), rng.normal(size=4)
    segments = ScoredSegments(*np.array(spans).T.copy(), np.array([*scores.values()]), gaps)
    arcs = expand(segments, lm.automaton(), 0.5, Limits(**vars(NOTHING_PRUNED)), extra)
    space = assemble([arcs], None, torch.tensor([frames]), 7)
    scores |= {(6, time, time + 1): gap for time, gap in enumerate(gaps)}
    rows = zip(*(axis.tolist() for axis in space.segments), strict=True)
    own = torch.tensor([scores[unit, start, start + n + 1] for _, start, n, unit in rows])

    def log_prob(words):
        total, history = 0.0, ["<s>"]
        for previous, word in itertools.pairwise([-1, *words, -1]):
            if (previous == 4) != (word == 5):
                return -math.inf
            if word in (3, 4):
                backoff = sum(float(lm._trie.backoffs[1 + lm._token(w)]) for w in history)
                total, history = total + backoff + extra.log_probs[word - 3], []
            else:
                name = "</s>" if word < 0 else WORDS[1 if word == 5 else word]
                total, history = total + lm.log_prob(name, history) * (word != 5), [name]
        return total

    weights = [
        sum(map(scores.get, path)) + 0.5 * log_prob([unit for unit, _, _ in path if unit < 6])
        for path in segmentations(frames, frames, 7)
        if all(map(scores.__contains__, path))
    ]
    total = space.weighted(own.float(), torch.tensor(0.5)).total()
    assert float(total) == pytest.approx(log_sum(weights), abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_spotting_gives_the_best_alignment_to_each_end_within_the_beam(seed):
    rng, frames, words = np.random.default_rng(seed), 6, inventory()
    emissions, gaps = rng.normal(size=(frames, words.num_pdfs)), rng.normal(size=frames) - 1
    others = ScoredSegments(*np.array([[0], [0], [2]]), np.array([5.0]), gaps)
    hmms, before = words._unit_hmms(), np.append(0, gaps.cumsum())
    after = before[-1] - before
    before[2:] += 5 - before[2]

    def fit(unit, start, end):
        paths = state_paths(hmms[unit], torch.tensor(emissions[start:end]))
        return 0.5 * max((weight for _, weight in paths), default=-math.inf)

    expected, spans = set(), [*itertools.combinations(range(frames + 1), 2)]
    alone = [(fit(0, a, b) - 1, [(0, a, b)]) for a, b in spans]
    pairs = [
        (fit(1, a, b) + gaps[b:c].sum() + fit(2, c, d) + 2, [(1, a, b), (2, c, d)])
        for (a, b), (c, d) in itertools.product(spans, spans)
        if b <= c
    ]
    for paths, end in itertools.product((alone, pairs), range(1, frames + 1)):
        ending = [(before[p[0][1]] + w + after[end], p) for w, p in paths if p[-1][2] == end]
        if ending and max(ending)[0] > before[-1] - 3:
            expected |= {*max(ending)[1]}
    phrases = (Hmms.of(words.topology(CPU)), np.array([0, 1, 3]), np.array([-1.0, 2.0]))
    assert (
        {*map(tuple, spot(*phrases, emissions, 0.5, others, 3.0).T.tolist())} == expected != set()
    )


def triphones(pronunciations):
    """Phone b has a state of its own before a pause."""
    untied = TriphoneInventory.untied(Inventory.spell(pronunciations, 1, 2), pronunciations, 1)
    return untied.tied(
        ContextTree([~0, ~1, ~2, 0], [[1, 0, ~4, ~5]], [[PAUSE]]), [0, 1, 2, 3, 3, 3]
    )


def tied_phones(pronunciations):
    tree = ContextTree([~0, 0], [[1, 0, ~1, ~2]], [[PAUSE]])
    contexts = phone_contexts(pronunciations)
    chains = [[(1 + 2 * tree.pdfs(np.array(v))).tolist() for v in own] for own in contexts]
    parts = {name: getattr(tree, name) for name in ("entries", "nodes", "questions")}
    return TiedPhones([*pronunciations], chains, 1, [*range(7)], [], ["a", "b"], parts)


def monophones(pronunciations):
    return Inventory.spell(pronunciations, 1, 2).with_word_states({0: None})[0]


def letters(pronunciations):
    return CtcInventory.of_letters(pronunciations, ["a", "b"], True)


@pytest.mark.parametrize("kind", [monophones, triphones, tied_phones, letters])
def test_an_added_word_has_the_hmm_that_it_would_have_had(kind):
    own, whole, units = kind(PRONUNCIATIONS), kind(WHOLE), torch.tensor([1, 3, 4])
    added = own.plus(own.of_other_words(["bba"], [WHOLE["bba"]], own.phone_states(PRONUNCIATIONS)))
    assert added == whole
    torch.testing.assert_close(added.topology(CPU), whole.topology(CPU))
    torch.testing.assert_close(added.selected(units), whole.selected(units))


def _hmm_system(kind, pronunciations, arcs="words", features=None):
    """The toy graph proposes only three words, and the grammar all but forbids a fourth."""
    basis, words = random_basis(torch.float64), kind(pronunciations)
    models = {name: model.with_inventory(words) for name, model in basis.models.items()}
    if kind is triphones:
        torch.manual_seed(0)
        models = {"gmm": Gmm(words, FEATURES, gaussians=1).double()}
        models["gmm"].means.normal_()
    search, (_, graph, _) = first_pass(arcs=arcs)
    search = replace(search, inventory=words, pronunciations=pronunciations)
    lm = estimate_ngram(TEXT, 3, WORDS).for_words([*pronunciations]).automaton()
    durations = basis.durations.plus(words)
    ties = Ties.by_phone([variants[0] for variants in pronunciations.values()], [0])
    if arcs == "phones":
        models = {name: model.with_inventory(search.units) for name, model in models.items()}
    head = LogLinear(Basis(models, basis.rules, durations, ties), features or {}).double()
    torch.manual_seed(1)
    for offset in head.parameters():
        offset.data.normal_()
    return HeadSystem(head, FirstPassLattices(search, [Grammar(lm, graph)]))


def _favouring(system, hotwords):
    searcher = system.searcher.with_hotwords(system.head.basis, as_hotwords(hotwords))
    return replace(system, searcher=searcher)


def _heard(system, frames=7):
    torch.manual_seed(2)
    utterances = [torch.randn(n, 3, dtype=torch.float64) for n in (frames, frames - 2)]
    return system.search([dict.fromkeys(system.head.basis.models, x) for x in utterances])


_SCORESPACE = (
    "likelihood,phone_likelihood,bias,duration,duration_table,duration_in_context,all_likelihoods,"
    "baseline,confidence,derivatives,statistics,posteriors,pronunciations,transitions,"
    "segment_network,word_ngrams,new_words"
)


@pytest.mark.parametrize("kind", [monophones, triphones])
def test_every_feature_weighs_a_new_hotword_as_it_would_a_rare_word(kind):
    features = chosen(compose_config([f"scorespace=[{_SCORESPACE}]"]), "scorespace")
    new, known = (
        _favouring(_hmm_system(kind, words, features=features), {"BBA": 6, "ba bba": 3})
        for words in (PRONUNCIATIONS, WHOLE)
    )
    ours, theirs = _heard(new), _heard(known)
    assert [x.word for x in ours.space.new_words] == ["bba"] and not theirs.space.new_words
    torch.testing.assert_close(ours.space.segments, theirs.space.segments)
    torch.testing.assert_close(new.head(ours).scores, known.head(theirs).scores)
    torch.testing.assert_close(new.head(ours).total(), known.head(theirs).total())
    assert new.decode(ours) == known.decode(theirs)


@pytest.mark.parametrize("arcs", ["words", "phones"])
def test_a_heavy_phrase_comes_out_whole_and_one_that_cannot_be_spelled_is_named(arcs, caplog):
    system = _hmm_system(monophones, PRONUNCIATIONS, arcs)
    favouring = _favouring(system, {"bba b": 100, "xyz": 100})
    assert "'xyz' cannot be spelled" in caplog.text
    evidence = _heard(favouring)
    assert [[word for word, _, _ in said] for said in favouring.decode(evidence)] == [
        ["bba", "b"]
    ] * 2
    assert all("bba" in lattice.symbols for lattice in favouring.lattices(evidence))
    without = _favouring(favouring, [])
    assert without.decode(_heard(without)) == system.decode(_heard(system))


def test_hotwords_need_a_first_pass():
    with pytest.raises(InputError, match="space=lattice"):
        AllSegmentations(word_loop(3), None).with_hotwords(random_basis(), as_hotwords(["b"]))


@dataclass(frozen=True)
class Outputs(FeatureConfig):
    units: str = "letters"

    @property
    def tokens(self):
        return LETTERS if self.units == "letters" else PIECES


def _greedy(tokens, features=None):
    spellings = {word: tokens.spell(word) for word in WORDS}
    words = CtcInventory.of_letters(spellings, [*tokens.outputs], tokens.delimiter is not None)
    model, source = (
        Ctc(words, Outputs(8000, units=tokens.units), tokens.columns),
        GreedySource(WORDS),
    )
    durations = Durations(20, [1.0, 1.0, 1.0, 0.0])
    trained = TrainedModel("", model, [model], {}, durations, None, [], 1.0, None, spellings)
    trained = source.adapted(trained)
    basis = Basis({"ctc": model}, {"ctc": DecisionRule(1.0)}, durations, trained.ties)
    return HeadSystem(LogLinear(basis, features or {}), source.for_new_speech(trained))


def _frames(text):
    """Certain of each of ``LETTERS``, where a dash is the blank."""
    return 30 * torch.eye(5)[["A-|BC".index(x) for x in text]] - 30


@pytest.mark.parametrize("tokens", [LETTERS, PIECES])
def test_the_greedy_system_says_what_the_likeliest_tokens_do(tokens):
    torch.manual_seed(0)
    batch = [torch.randn(n, len(tokens.tokens)).log_softmax(1) for n in [*range(12), 40, 60]]
    expected = [[x.word.lower() for x in tokens.words(row.argmax(1).tolist())] for row in batch]
    evidence = (system := _greedy(tokens)).search([{"ctc": row} for row in batch])
    assert [[word for word, _, _ in said] for said in system.decode(evidence)] == expected
    assert [[*best_path(x).words] for x in system.lattices(evidence)] == expected


def test_a_doubtful_frame_gives_further_spellings():
    frames = _frames("AB|-C-A|")
    frames[5, 2] = -1.0
    found = spelled_words(frames[:, LETTERS.columns].numpy(), LETTERS, greedy=False)
    assert {(x.word, x.start, x.end) for x in found} == {
        *(("AB", 0, 3), ("CA", 4, 8), ("C", 4, 6), ("A", 6, 8))
    }


def test_new_words_pay_their_costs_and_may_be_in_references_and_in_stored_lattices():
    system = _greedy(LETTERS, {"new": NewWords(1.0)})
    search, (grammar,) = system.searcher.first_pass, system.searcher.grammars
    search, hiding = search.changed(costs=NewWordCosts(3, 0.5)), grammar._replace(unknown={2})
    system = replace(system, searcher=FirstPassLattices(search, [hiding]))
    batch = [{"ctc": _frames(text)} for text in ("AB|CAB|-", "BA|-", "-CC|A|")]
    evidence = system.search(batch, [[0, "cab"], [2], ["c", "ac"]])
    space, known, end = system.head(evidence), grammar.lm.log_probs[0], grammar.lm.endings[0]
    assert [new.word for new in space.new_words] == ["a", "ac", "ba", "c", "cab"]
    expected = torch.tensor([known - 4.5 + end, -4 + end]).double()
    torch.testing.assert_close(space.reference().total(True)[:2], expected, atol=1e-4, rtol=0)
    names = space.named(WORDS)
    assert [names[word] for word, _, _ in space.reference().best_words()[2]] == ["c", "ac"]

    system.head.offsets["new/shared"].data = torch.tensor([2.0, 6.0])
    gains = (system.head(evidence).total(True) - space.total(True)).tolist()
    assert gains[:2] == pytest.approx([2 + 3 - 6, 2 + 2 - 6])

    stored = SegmentLattice.from_tensors(space.to_tensors(), 4)
    assert (stored.new_words, stored.num_units) == (space.new_words, 9)
    parts = [system.search(batch[first::2]).space for first in (0, 1)]
    whole = whole_of(parts)[0]
    torch.testing.assert_close(whole.segments, system.search(batch).space.segments)
    assert piece_of(whole, slice(1, 2))[0].named(WORDS)[3:] == ["a", "ba", "c", "cab"]


def test_hotwords_correct_greedy_output():
    frames = _frames("-AB|C-AB|")
    frames[7, 4] = -1.0
    system = _favouring(_greedy(LETTERS), {"cac": 4})
    assert [word for word, _, _ in system.decode(system.search([{"ctc": frames}]))[0]] == [
        "ab",
        "cac",
    ]
