"""The decoding graph and the beam search, against enumeration."""

import functools
import itertools
import json
import math
import sys
from importlib import import_module
from pathlib import Path

import kaldifst
import numpy as np
import pytest

from asrstruct.errors import InputError
from asrstruct.formats.arpa import read_arpa
from asrstruct.search import beam_search, graph_stages
from asrstruct.search.beam_probe import rehearse
from asrstruct.search.beam_search import search
from asrstruct.search.graph import DecodingGraph
from asrstruct.search.graph_arrays import map_transducer, write_transducer
from asrstruct.search.graph_hmms import expand_hmms
from asrstruct.segmental.hmm_set import Hmm, pack

SCALE = 0.7
ROUNDING = 0.01  # the graph's costs are multiples of 1/1024

# Several entries and exits with a skip and a way back; a chain; a loop on one state; silence.
HMMS = [
    Hmm(
        [0, 1, 2],
        {0: -0.3, 1: -1.1},
        {1: -0.9, 2: -0.2},
        [(0, 0, -0.8), (0, 1, -0.5), (0, 2, -1.5), (1, 2, -0.4), (2, 0, -2.0)],
    ),
    Hmm([3, 1], {0: 0.0}, {1: -0.7}, [(0, 0, -0.6), (0, 1, -0.9), (1, 1, -0.4)]),
    Hmm([4], {0: -0.1}, {0: -0.5}, [(0, 0, -1.0)]),
    Hmm([5, 2], {0: -0.2, 1: -1.0}, {0: -0.1, 1: -0.3}),
]
# A prefix of others, two homophones, a repeated and a second pronunciation, and a word without.
LEXICON = [[[0]], [[0, 2]], [[0, 2], [1]], [[2, 1], [2, 1], [2, 2, 0]], []]


def language_model(folder, num_words, order, seed=0):
    """Every n-gram is listed, and backing off costs too much to matter."""
    random, words = np.random.default_rng(seed), [f"word{w}" for w in range(num_words)]
    sections = []
    for length in range(1, order + 1):
        places = [["<s>", *words], *[words] * (length - 2)][: length - 1]
        ngrams = list(itertools.product(*places, [*words, "</s>"])) + [("<s>",)] * (length == 1)
        backoff = " -30" * (length < order)
        sections.append([f"{-random.uniform(0.1, 1):.3f} {' '.join(g)}{backoff}" for g in ngrams])
    lines = ["\\data\\", *(f"ngram {n}={len(s)}" for n, s in enumerate(sections, 1))]
    for length, section in enumerate(sections, 1):
        lines += [f"\\{length}-grams:", *section]
    (folder / "lm.arpa").write_text("\n".join([*lines, "\\end\\", ""]))
    return read_arpa(folder / "lm.arpa")


def enumerate_paths(hmms, lexicon, lm, emissions, penalty):
    """The least cost of each sequence of (word, start, end)."""

    @functools.cache
    def spelled(units, start, end):
        if not units:
            return 0.0 if start == end else -math.inf
        hmm, best = hmms[units[0]], -math.inf
        paths = list(hmm.initial.items())
        for frame in range(start, end):
            paths = [(s, w + float(emissions[frame, hmm.pdfs[s]])) for s, w in paths]
            rest = spelled(units[1:], frame + 1, end)
            best = max([best, *(w + hmm.final[s] + rest for s, w in paths if s in hmm.final)])
            paths = [(to, w + step) for s, w in paths for at, to, step in hmm.arcs if at == s]
        return best

    costs = {}

    def extend(start, segments, cost):
        history = ("<s>", *(lm.words[word] for word, _, _ in segments))
        if cost == math.inf:
            return
        if start == len(emissions):
            total = cost - lm.log_prob("</s>", history)
            costs[segments] = min(total, costs.get(segments, math.inf))
        for end in range(start + 1, len(emissions) + 1):
            extend(end, segments, cost - SCALE * spelled((len(hmms) - 1,), start, end))
            for word, own in enumerate(lexicon):
                fit = max((spelled(tuple(units), start, end) for units in own), default=-math.inf)
                step = penalty - SCALE * fit - lm.log_prob(lm.words[word], history)
                extend(end, (*segments, (word, start, end)), cost + step)

    extend(0, (), 0.0)
    return costs


def run(graph, emissions, penalty=0.0, beam=60.0, lattice_beam=4.0, **more):
    emissions = np.asarray(emissions, np.float32)
    return search(
        graph, emissions, scale=SCALE, penalty=penalty, beam=beam, lattice_beam=lattice_beam, **more
    )


def segments_of(found):
    return list(zip(found.words.tolist(), found.starts.tolist(), found.ends.tolist(), strict=True))


def check_against_enumeration(graph, hmms, lexicon, lm, emissions, penalty):
    costs = enumerate_paths(hmms, lexicon, lm, emissions, penalty)
    least = min(costs.values())
    for lattice_beam in (0.5, 3.0, 25.0):
        found = run(graph, emissions, penalty, lattice_beam=lattice_beam)
        surely, possibly = (
            {s for path, cost in costs.items() if cost <= least + lattice_beam + d for s in path}
            for d in (-ROUNDING, ROUNDING)
        )
        segments = segments_of(found)
        assert surely <= set(segments) <= possibly
        assert segments == sorted(set(segments), key=lambda s: (s[1], s[2], s[0]))
        assert costs[tuple(found.best)] <= least + ROUNDING
        assert (found.widened, found.reached_final, found.narrowed) == (0, True, False)


def peaks(pdfs, num_pdfs, elsewhere=-20.0):
    return np.where(np.arange(num_pdfs) == np.array(pdfs)[:, None], 0.0, elsewhere)


@pytest.fixture(scope="module")
def bigram(tmp_path_factory):
    return language_model(tmp_path_factory.mktemp("lm"), len(LEXICON), 2)


@pytest.fixture(scope="module")
def graph(bigram):
    return DecodingGraph.build(pack(HMMS), LEXICON, bigram, SCALE)


@pytest.fixture(scope="module")
def chains(tmp_path_factory):
    """Word 0 is the pdfs 0 to 2 and word 1 the pdfs 3 to 5, a frame each; silence is pdf 6."""
    hmms = [Hmm([pdf], {0: 0.0}, {0: 0.0}) for pdf in range(7)]
    lm = language_model(tmp_path_factory.mktemp("lm"), 2, 1)
    return DecodingGraph.build(pack(hmms), [[[0, 1, 2]], [[3, 4, 5]]], lm, SCALE)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_segments_and_best_path_equal_enumeration(tmp_path, order):
    lm, random = language_model(tmp_path, len(LEXICON), order), np.random.default_rng(order)
    graph = DecodingGraph.build(pack(HMMS), LEXICON, lm, SCALE)
    for frames, penalty in [(1, 0.0), (3, -2.0), (5, 1.5), (6, 0.0), (6, -1.0)]:
        emissions = random.normal(-50, 3, (frames, 6)).astype(np.float32)
        emissions[:, :5][random.random((frames, 5)) < 0.1] = -np.inf
        check_against_enumeration(graph, HMMS, LEXICON, lm, emissions, penalty)


def test_ctc_topology(tmp_path):
    def letter(pdf, exits):
        return Hmm([pdf, 0], {0: 0.0}, exits, [(0, 0, 0.0), (0, 1, 0.0), (1, 1, 0.0)])

    either = {0: 0.0, 1: 0.0}
    hmms = [letter(2, either), letter(3, either), letter(2, {1: 0.0})]
    hmms += [Hmm([1], {0: 0.0}, {0: 0.0}), Hmm([0, 1], either, either)]
    lexicon, lm = [[[0, 3]], [[2, 0, 3]], [[0, 1, 3]]], language_model(tmp_path, 3, 2)
    graph = DecodingGraph.build(pack(hmms), lexicon, lm, SCALE)
    frames = [0, 2, 2, 1, 1, 0, 2, 0, 2, 0, 1, 2, 3, 1, 0]
    assert run(graph, peaks(frames, 4)).best == [(0, 1, 4), (1, 6, 11), (2, 11, 14)]
    for seed in range(3):
        emissions = np.random.default_rng(seed).normal(0, 3, (8, 4)).astype(np.float32)
        check_against_enumeration(graph, hmms, lexicon, lm, emissions, -1.0)


def test_backing_off_reaches_unlisted_pairs(tmp_path):
    (tmp_path / "lm.arpa").write_text(
        "\\data\\\nngram 1=4\nngram 2=2\n\\1-grams:\n-99 <s> -0.2\n-1 </s>\n-0.5 a -0.4\n"
        "-0.7 b 0.1\n\\2-grams:\n-0.1 <s> a\n-0.2 a b\n\\end\\\n"
    )
    lm, lexicon = read_arpa(tmp_path / "lm.arpa"), [[[0]], [[2], [1]]]
    graph = DecodingGraph.build(pack(HMMS), lexicon, lm, SCALE)
    for seed in range(3):
        emissions = np.random.default_rng(seed).normal(0, 3, (6, 6)).astype(np.float32)
        check_against_enumeration(graph, HMMS, lexicon, lm, emissions, 0.0)


def test_word_labels_may_come_a_phone_early(tmp_path, bigram, monkeypatch):
    """Triphones that all share their central phone's HMM must change nothing."""

    def expand_triphones(phones, units, roles, hmms, scale):
        path = tmp_path / "phones.fst"
        write_transducer(path, phones)
        fst = kaldifst.StdVectorFst(kaldifst.StdConstFst.read(str(path)))
        fst, windows = kaldifst.compose_context(np.flatnonzero(units < 0)[1:].tolist(), 3, 1, fst)
        kaldifst.StdConstFst(fst).write(str(path))
        centres = [window[1] if len(window) == 3 else 0 for window in windows]
        return expand_hmms(map_transducer(path), units[centres], roles[centres], hmms, scale)

    monkeypatch.setattr("asrstruct.search.graph.expand_hmms", expand_triphones)
    graph = DecodingGraph.build(pack(HMMS), LEXICON, bigram, SCALE)
    for seed in range(3):
        emissions = np.random.default_rng(seed).normal(0, 3, (6, 6)).astype(np.float32)
        check_against_enumeration(graph, HMMS, LEXICON, bigram, emissions, -1.0)


@pytest.mark.parametrize("beam", [1.0, 3.0, 50.0])
def test_the_rehearsal_equals_a_plain_beam_search(graph, beam):
    start, states, arcs = graph.arrays
    scores = np.random.default_rng(0).normal(0, 2, (30, len(graph.labels.pdfs))).astype("f")

    def advance(active, row):
        reached = {}
        for state, cost in active.items():
            for label, _, step, to in arcs[states[state]["first"] :][: states[state]["count"]]:
                if bool(label) == (row is not None):
                    total = cost + float(step) - (float(row[label - 1]) if label else 0)
                    reached[to] = min(total, reached.get(to, math.inf))
        return reached

    def close(active):
        cutoff = min(active.values()) + beam
        better, active = active, {}
        while better := {s: c for s, c in better.items() if c < active.get(s, cutoff)}:
            active |= better
            better = advance(better, None)
        return active

    frames, best_costs = [close({start: 0.0})], []
    for row in scores:
        if not (reached := advance(frames[-1], row)):
            break
        best_costs.append(min(reached.values()))
        frames.append(close(reached))
    needed = sum(map(len, frames))
    rehearsal = rehearse(graph.arrays, scores, beam, needed)
    assert rehearsal.affordable
    assert not rehearse(graph.arrays, scores, beam, needed - 1).affordable
    assert rehearsal.best_costs == pytest.approx(best_costs)
    assert rehearsal.reached_final == any(states["final"][list(frames[-1])] < np.inf)


def test_homophones_are_both_proposed(graph):
    found = run(graph, peaks([5, 0, 1, 4, 5], 6))
    assert {(1, 1, 4), (2, 1, 4)} <= set(segments_of(found))


@pytest.mark.parametrize("frames", [0, 1, 30])
def test_an_utterance_without_words(graph, frames):
    found = run(graph, peaks([5] * frames, 6))
    assert (segments_of(found), found.best, found.reached_final) == ([], [], True)
    assert found.words.dtype == found.starts.dtype == found.ends.dtype == np.int64


def test_a_graph_without_words(bigram):
    graph = DecodingGraph.build(pack(HMMS), [[]] * len(LEXICON), bigram, SCALE)
    found = run(graph, peaks([0, 1, 4], 6))
    assert (found.best, found.reached_final) == ([], True)


def test_the_beam_widens_until_a_path_ends(chains):
    found = run(chains, peaks([0, 1, 2, 3, 4], 7, -10.0), beam=5.0)
    assert (found.best, found.widened, found.reached_final) == ([(0, 0, 3)], 2, True)


@pytest.mark.parametrize("frames", [[6, 0, 1, 2, 3, 4], [6, 0, 1, 2, -1, 3, 4, 5]])
def test_a_search_that_cannot_end_keeps_its_finished_words(chains, frames, capfd):
    found = run(chains, peaks(frames, 7, -np.inf))
    assert found.best == segments_of(found) == [(0, 1, 4)]
    assert (found.widened, found.reached_final) == (3, False)
    assert capfd.readouterr() == ("", "")


def test_an_impossible_first_frame_is_reported(chains):
    found = run(chains, np.full((4, 7), -np.inf))
    assert (segments_of(found), found.best, found.reached_final) == ([], [], False)


def test_huge_costs_do_not_swallow_the_beam(chains):
    emissions = peaks([1] * 3000 + [3, 4, 5], 7, -np.inf)
    emissions[:3000, 6] = -3e38
    found = run(chains, emissions, beam=2.0)
    assert (found.best, found.widened, found.reached_final) == ([(1, 3000, 3003)], 0, True)


@pytest.mark.parametrize(
    ("budget", "value"), [("max_active", 20), ("_SEGMENTS", 2), ("_SEGMENT_STEPS", 50)]
)
def test_flat_emissions_stay_within_the_budgets(graph, monkeypatch, budget, value):
    emissions = np.random.default_rng(0).normal(0, 1, (200, 6))
    free = run(graph, emissions, penalty=-1.0)
    options = {budget: value}
    if budget.isupper():
        monkeypatch.setattr(beam_search, *options.popitem())
    found = run(graph, emissions, penalty=-1.0, **options)
    assert found.narrowed and found.reached_final and not free.narrowed
    assert found.best and set(found.best) <= set(segments_of(found))
    assert len(found.words) < len(free.words)


def test_endless_ties_leave_the_best_path(tmp_path):
    hmms = [Hmm([0], {0: 0.0}, {0: 0.0}, [(0, 0, 0.0)]), Hmm([1], {0: 0.0}, {0: 0.0})]
    graph = DecodingGraph.build(pack(hmms), [[[0]]], language_model(tmp_path, 1, 1), SCALE)
    emissions = np.zeros((400, 2))
    emissions[200, 1] = -np.inf  # one word must cover this frame, from any start to any end
    found = run(graph, emissions)
    assert found.narrowed and found.reached_final
    assert segments_of(found) == found.best and len(found.best) == 1


@pytest.mark.parametrize("emissions", [np.zeros((3, 5)), np.zeros(6), np.full((3, 6), np.nan)])
def test_bad_emissions_are_refused(graph, emissions):
    with pytest.raises(ValueError, match="emissions must"):
        run(graph, emissions)


@pytest.mark.parametrize("lexicon", [LEXICON[1:], [[[]], *LEXICON[1:]], [[[4]], *LEXICON[1:]]])
def test_a_bad_lexicon_is_refused(bigram, lexicon):
    with pytest.raises(ValueError, match="lexicon"):
        DecodingGraph.build(pack(HMMS), lexicon, bigram, SCALE)


def test_building_is_quiet(bigram, capfd):
    DecodingGraph.build(pack(HMMS), LEXICON, bigram, SCALE)
    assert capfd.readouterr() == ("", "")


def test_a_fault_in_kaldi_becomes_an_error(tmp_path):
    (tmp_path / graph_stages.ARPA).write_text("\\data\\\nngram 1=1\n\\1-grams:\nnonsense\n")
    with pytest.raises(InputError, match=r"could not be built.*nonsense"):
        graph_stages.run_stages(tmp_path, [[[1]]], 2, 3)


def test_a_killed_build_becomes_an_error(tmp_path, monkeypatch):
    program = tmp_path / "dies"
    program.write_text("#!/bin/sh\nkill -9 $$\n")
    program.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(program))
    with pytest.raises(InputError, match="lack of memory"):
        graph_stages.run_stages(tmp_path, [[[1]]], 2, 3)


def test_the_benchmark_decodes_its_generated_speech(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    monkeypatch.setattr(sys, "argv", ["benchmark_graph.py", "--words", "100", "--ngrams", "1000"])
    assert import_module("benchmark_graph").main() == 0


def test_a_saved_graph_searches_alike(graph, tmp_path):
    graph.save(tmp_path)
    DecodingGraph.load(tmp_path).save(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["graph.fst", "graph.json"]
    emissions = np.random.default_rng(0).normal(0, 3, (40, 6))
    before, after = run(graph, emissions), run(DecodingGraph.load(tmp_path), emissions)
    assert before.best == after.best != []
    assert segments_of(before) == segments_of(after)


def edited(**changes):
    return lambda data: json.dumps({**json.loads(data), **changes}).encode()


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("graph.fst", None, "graph.fst: cannot be read"),
        ("graph.fst", lambda data: data[:-1], "graph.fst: damaged"),
        ("graph.fst", lambda data: data[:-1] + b"\x7f", "graph.fst: damaged"),
        ("graph.json", None, "graph.json: cannot be read"),
        ("graph.json", lambda data: data[:-9], "graph.json: damaged"),
        ("graph.json", lambda data: b"[]", "graph.json: damaged"),
        ("graph.json", edited(pdfs=[0]), "damaged"),
        ("graph.json", edited(version=99), "version 99"),
    ],
)
def test_damage_is_reported(graph, tmp_path, name, damage, message):
    graph.save(tmp_path)
    path = tmp_path / name
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    with pytest.raises(InputError, match=message):
        DecodingGraph.load(tmp_path)
