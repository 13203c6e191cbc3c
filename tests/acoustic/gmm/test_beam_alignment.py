import math
import random
from itertools import pairwise

import numpy as np
import pytest
import torch
from enumeration import log_sum, random_hmm, state_paths
from toys import FEATURES, ListedFrames, random_gmm

from asrstruct.acoustic.gmm.baum_welch import BaumWelch, GaussianSettings
from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.hmm.transcript_graphs import TranscriptGraphs, lexicon_name
from asrstruct.errors import InputError
from asrstruct.kernels.cpu.beam_alignment import StateGraph, align
from asrstruct.kernels.dispatch import plain_kernels
from asrstruct.kernels.plain import alignment
from asrstruct.segmental.hmm_set import pack


def emissions_of(model, features):
    with plain_kernels():
        return model(features[None], torch.tensor([len(features)]))[0]


def graph_of(model, words):
    return TranscriptGraphs(model.inventory, lexicon_name(model.inventory))(words)[1]


def aligned(model, features, graph, beam=1e4, band=math.inf):
    """What the kernel found, and its posteriors as (frames, states)."""
    found = align(*model.ragged(), model.statistics(features).numpy(), graph, beam, band)
    posteriors = np.zeros((len(features), len(graph.pdfs)))
    posteriors[found.times, found.states] = found.posteriors
    return found, posteriors


def check_against_enumeration(model, features, hmm, graph):
    paths = list(state_paths(hmm, emissions_of(model, features)))
    total = log_sum(weight for _, weight in paths)
    expected, stays = np.zeros((len(features), len(hmm.pdfs))), np.zeros(len(hmm.pdfs))
    for states, weight in paths:
        expected[range(len(states)), states] += math.exp(weight - total)
        for state, following in pairwise(states):
            stays[state] += math.exp(weight - total) * (state == following)
    found, posteriors = aligned(model, features, graph)
    assert found.total == pytest.approx(total, abs=1e-4)
    np.testing.assert_allclose(posteriors, expected, atol=1e-4)
    np.testing.assert_allclose(found.stays, stays, atol=1e-4)
    np.testing.assert_allclose(expected[range(len(features)), found.best], expected.max(1), 1e-3)


@pytest.mark.parametrize(("words", "frames"), [([0, 1], 4), ([], 3), ([1], 1), ([2, 2], 3)])
def test_a_wide_beam_sums_over_every_path_of_the_transcript(words, frames):
    model = random_gmm()
    hmm = model.inventory.transcript_hmm(words)[0]
    check_against_enumeration(model, torch.randn(frames, 3), hmm, graph_of(model, words))


@pytest.mark.parametrize("seed", range(30))
def test_a_wide_beam_sums_over_every_path_of_any_topology(seed):
    model = random_gmm(seed)
    hmm = random_hmm(random.Random(seed), model.inventory.num_pdfs)
    states, arcs = range(len(hmm.pdfs)), np.array(hmm.arcs).reshape(-1, 3)
    ends = ([own.get(state, -math.inf) for state in states] for own in (hmm.initial, hmm.final))
    firsts = np.searchsorted(arcs[:, 0], np.arange(len(states) + 1)).astype(np.int32)
    graph = StateGraph(
        np.array(hmm.pdfs), *map(np.array, ends), firsts, np.int32(arcs[:, 1]), arcs[:, 2].copy()
    )
    check_against_enumeration(model, torch.randn(1 + seed % 5, 3), hmm, graph)


def test_a_long_utterance_agrees_with_the_plain_kernel():
    """It spans many blocks of frames, and outgrows the room first made for live states."""
    model, features, words = random_gmm(), torch.randn(150, 3), [0, 1, 2, 2] * 6
    hmms = pack([model.inventory.transcript_hmm(words)[0]])
    totals, expected, _ = alignment.align(
        emissions_of(model, features)[None], hmms, torch.tensor([150])
    )
    found, posteriors = aligned(model, features, graph_of(model, words))
    assert found.total == pytest.approx(float(totals[0]), abs=1e-2)
    np.testing.assert_allclose(posteriors, expected[0], atol=1e-3)


def test_a_band_keeps_the_states_near_an_even_pace():
    model, features = random_gmm(), torch.randn(150, 3)
    graph = graph_of(model, [0, 1, 2, 2] * 6)
    found, posteriors = aligned(model, features, graph, math.inf, band=5)
    assert np.abs(found.states - (found.times + 0.5) * len(graph.pdfs) / 150).max() <= 5
    np.testing.assert_allclose(posteriors.sum(1), 1, atol=1e-3)
    assert found.total < aligned(model, features, graph)[0].total


def distant_gmm():
    """Silence and two words of one state. A frame of one costs 100 more in either other."""
    model = Gmm(Inventory.spell({"a": [["a"]], "b": [["b"]]}, 1, 1), FEATURES)
    model.means[0] = 10 * torch.eye(3)
    return model


def passes_over(transcripts, **beams):
    """Every utterance says "a" between pauses. Ending on "b" needs a beam of over 100."""
    frames = distant_gmm().means[0, [0, 0, 1, 1, 1, 0, 0]]
    settings = GaussianSettings(1, 1, 1, 0.01, 1, **beams)
    return BaumWelch(settings, ListedFrames([frames] * len(transcripts)), transcripts)


def test_an_utterance_lost_in_the_beam_is_aligned_in_the_wider_one():
    model, transcripts = distant_gmm(), [[0], [0, 1]]
    retried = passes_over(transcripts, beam=50, retry_beam=500)
    assert aligned(model, retried.store[1], graph_of(model, [0, 1]), 50)[0].total == -math.inf
    found, wide = (
        p.summarise(model, [0, 1]) for p in (retried, passes_over(transcripts, beam=500))
    )
    assert found.alignments[0].tolist() == [0, 0, 1, 1, 1, 0, 0]
    assert sorted(found.alignments) == [0, 1]
    torch.testing.assert_close(found.fold_statistics, wide.fold_statistics)


@pytest.mark.parametrize("bad", [[0, 1], [0] * 8], ids=["lost", "short"])
def test_a_failed_utterance_is_left_out_of_the_pass(bad):
    found, without = (
        passes_over(own, beam=20, retry_beam=50).summarise(distant_gmm(), [0] * len(own))
        for own in ([[0], bad, [0]], [[0], [0]])
    )
    assert sorted(found.alignments) == [0, 2]
    assert found.durations == without.durations
    torch.testing.assert_close(found.fold_statistics, without.fold_statistics)


@pytest.mark.parametrize(("bad", "cause"), [([0, 1], "retry_beam"), ([0] * 8, "too short")])
def test_over_a_tenth_failing_stops_the_run_with_the_cause(bad, cause):
    def improve(failing, count):
        transcripts = [bad] * failing + [[0]] * (count - failing)
        return passes_over(transcripts, beam=20, retry_beam=50).improve(distant_gmm())

    assert improve(4, 40)[1].sum() == pytest.approx(36 * 7)
    assert improve(2, 5)[1].sum() == pytest.approx(3 * 7)
    for failing, count in ((5, 40), (1, 1)):
        with pytest.raises(InputError, match=f"{failing} of {count} training utterances.*{cause}"):
            improve(failing, count)
