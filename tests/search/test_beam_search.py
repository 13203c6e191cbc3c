"""The beam search, against an enumeration of the graph's paths."""

import numpy as np
import pytest
from toys import first_pass, inventory

from asrstruct.search import token_passing
from asrstruct.search.beam_search import search
from asrstruct.search.graph_hmms import INSIDE, WORD

PENALTY = 0.5


def emissions_of(seed, frames):
    return 2 * np.random.default_rng(seed).normal(size=(frames, inventory().num_pdfs))


def searched(emissions, beam=99.0, lattice_beam=4.0, **more):
    graph = first_pass()[1].graph
    beams = {"beam": beam, "lattice_beam": lattice_beam, **more}
    return search(graph, emissions, scale=1.0, penalty=PENALTY, **beams)


def segments_of(found):
    return {*zip(*(column.tolist() for column in found[:3]), strict=True)}


def all_paths(emissions):
    """(cost, word segments) of every path through the graph."""
    graph = first_pass()[1].graph
    (start, states, arcs), (pdfs, roles) = graph.arrays, graph.labels

    def extend(state, cost, read, words):
        if len(read) == len(emissions) and np.isfinite(states[state]["final"]):
            edges = [t for t, role in enumerate(read) if role != INSIDE] + [len(read)]
            spans = [edges[i : i + 2] for i in range(len(edges) - 1) if read[edges[i]] == WORD]
            path = [(word, *span) for word, span in zip(words, spans, strict=True)]
            yield cost + float(states[state]["final"]), path
        first, count = int(states[state]["first"]), int(states[state]["count"])
        for label, output, own, target in arcs[first : first + count].tolist():
            said = [*words, output - 1] if output else words
            if not label:
                yield from extend(target, cost + own, read, said)
            elif len(read) < len(emissions):
                role = roles[label - 1]
                own += PENALTY * (role == WORD) - emissions[len(read), pdfs[label - 1]]
                yield from extend(target, cost + own, [*read, role], said)

    return sorted(extend(start, 0.0, [], []))


@pytest.mark.parametrize("seed", range(5))
def test_the_segments_are_those_of_the_paths_within_the_lattice_beam(seed):
    paths = all_paths(emissions := emissions_of(seed, 5))
    sizes = set()
    for lattice_beam in (0.5, 3.0, 6.0, 50.0):
        found = searched(emissions, lattice_beam=lattice_beam)
        within = {one for cost, path in paths if cost <= paths[0][0] + lattice_beam for one in path}
        assert segments_of(found) == within and found.best == paths[0][1]
        assert found.reached_final and not found.widened and not found.narrowed
        sizes.add(len(within))
    assert len(sizes) >= 3


@pytest.mark.parametrize("seed", range(5))
def test_pruning_on_the_way_loses_no_segment(seed, monkeypatch):
    emissions = emissions_of(seed, 150)
    at_the_end = searched(emissions)
    monkeypatch.setattr(token_passing, "_FIRST_ROOM", 4)
    on_the_way = searched(emissions)
    assert segments_of(on_the_way) == segments_of(at_the_end) > set(at_the_end.best)
    assert on_the_way.best == at_the_end.best


@pytest.mark.parametrize("max_active", [1, 3])
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_no_more_than_max_active_states_go_on(max_active, spread):
    graph = first_pass()[1].graph
    scores = spread * np.random.default_rng(0).normal(size=(30, len(graph.labels.pdfs)))

    def most_in_a_frame(limit):
        beams = token_passing.Beams(99.0, 99.0, limit)
        links = token_passing.pass_tokens(graph.arrays, scores.astype(np.float32), beams).links
        times, sources = {0: 0}, {}
        for source, target, arc, _ in links.tolist():
            times[target] = times[source] + (arc >= 0)
            if arc >= 0:
                sources.setdefault(times[source], set()).add(source)
        return max(map(len, sources.values()))

    assert most_in_a_frame(max_active) <= max_active < most_in_a_frame(1000)


def test_a_crowded_search_narrows_its_lattice_beam_and_keeps_the_best_path(monkeypatch):
    emissions = emissions_of(0, 200)
    roomy = searched(emissions, lattice_beam=8.0)
    for name, value in {"_FIRST_ROOM": 64, "_LINKS_PER_FRAME": 8, "_UNSETTLED_FRAMES": 0}.items():
        monkeypatch.setattr(token_passing, name, value)
    crowded = searched(emissions, lattice_beam=8.0)
    assert crowded.narrowed and not roomy.narrowed
    assert crowded.best == roomy.best and segments_of(crowded) < segments_of(roomy)


def test_a_narrow_beam_is_widened_until_a_final_state_is_reached():
    found = [searched(emissions_of(seed, 12), beam=1.0) for seed in range(20)]
    assert any(own.widened and own.reached_final for own in found)
    assert all(own.reached_final or own.widened == 3 for own in found)


def test_a_frame_that_no_state_can_read_leaves_the_words_before_it():
    emissions = emissions_of(1, 40)
    emissions[30] = -np.inf
    found = searched(emissions)
    assert not found.reached_final and found.best and found.ends.max() <= 30
