"""Token passing through a decoding graph, which keeps the links that lie on good paths.

A token is a state of the graph at a frame, and a link is an arc that was taken between two tokens.
Whenever their arrays are full, a backward sweep drops those that no good path can use any more.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from asrstruct.search.graph_arrays import Transducer

# Costs are relative to the best token of the frame before, where single precision is finest.
TOKEN = np.dtype([("state", "i4"), ("cost", "f4")])
# ``arc`` is the number of the graph's arc, or its complement if that reads no frame.
LINK = np.dtype([("source", "i4"), ("target", "i4"), ("arc", "i4"), ("cost", "f4")])

NARROWER, LEAST_BEAM = 0.64, 0.05
_FIRST_ROOM = 1 << 20
_LINKS_PER_FRAME, _UNSETTLED_FRAMES = 4000, 200  # the budget; the latest frames keep far more
_BEAM_MARGIN = 0.5  # beyond the beam that ``max_active`` left in the frame before


class Beams(NamedTuple):
    beam: float
    lattice_beam: float
    max_active: int


class Trellis(NamedTuple):
    """Token 0 is the start. A link's cost is what it adds to the best path into its target.

    ``finals`` is what ending at each token adds to the best path of all. Unless ``complete``, no
    final state was reached, and paths end wherever they got to. ``lattice_beam`` is the one that
    kept within the budget.
    """

    links: NDArray
    finals: NDArray
    complete: bool
    lattice_beam: float


class _Progress(NamedTuple):
    """After ``frame`` frames, the live tokens are ``low:high``. Frame -1 is before the start."""

    frame: int
    low: int
    high: int
    links: int


def pass_tokens(graph: Transducer, scores: NDArray, beams: Beams) -> Trellis:
    """Search ``scores`` (frames, labels), which are negated costs in single precision."""
    slots = np.zeros(len(graph.states), np.int32)  # only the pages that are touched cost anything
    tokens, links = np.empty(_FIRST_ROOM, TOKEN), np.empty(_FIRST_ROOM, LINK)
    at = _Progress(-1, 0, 0, 0)
    while True:
        at, is_full = _advance(graph, scores, beams, slots, tokens, links, before := at)
        if not is_full:
            break
        budget = _LINKS_PER_FRAME * at.frame + _UNSETTLED_FRAMES * beams.max_active
        ends = np.zeros(at.high - at.low, np.float32)
        at = _prune(tokens, links, at, ends, beams.lattice_beam)
        while at.links > budget and beams.lattice_beam > LEAST_BEAM:
            beams = beams._replace(lattice_beam=beams.lattice_beam * NARROWER)
            at = _prune(tokens, links, at, ends, beams.lattice_beam)
        if 3 * at.links > len(links) or at.frame == before.frame:
            tokens, links = (np.concatenate([x, np.empty_like(x)]) for x in (tokens, links))

    live = tokens[at.low : at.high]
    ends = live["cost"] + graph.states["final"][live["state"]]
    complete = at.frame == len(scores) and bool(np.isfinite(ends).any())
    ends = ends if complete else live["cost"].copy()
    ends -= ends.min()
    at = _prune(tokens, links, at, ends, beams.lattice_beam)
    kept, finals = links[: at.links].copy(), np.full(at.high, np.inf)
    kept["cost"] -= tokens["cost"][kept["target"]]
    finals[at.low :] = ends
    return Trellis(kept, finals, complete, beams.lattice_beam)


@njit(nogil=True, cache=True)
def _advance(
    graph: Transducer,
    scores: NDArray,
    beams: Beams,
    slots: NDArray,
    tokens: NDArray,
    links: NDArray,
    at: _Progress,
) -> tuple[_Progress, bool]:
    """Go on until the frames or the paths end, or until a frame does not fit in the arrays.

    State s has a token in the new frame if ``slots[s]`` names one of that frame's that is for s.
    So ``slots`` is never cleared.
    """
    while at.frame < len(scores):
        if at.frame < 0:
            tokens[0]["state"], tokens[0]["cost"], slots[graph.start] = graph.start, 0.0, 0
            count, used, cutoff = 1, 0, np.float32(beams.beam)
        else:
            count, used, cutoff = _read(graph, scores[at.frame], beams, slots, tokens, links, at)
        if count == at.high:
            break
        if count >= 0:
            count, used = _close(graph, cutoff, slots, tokens, links, at.high, count, used)
        if count < 0:
            return at, True
        at = _Progress(at.frame + 1, at.high, count, used)
    return at, False


@njit(nogil=True, cache=True)
def _limits(live: NDArray, beams: Beams) -> tuple[int, float, int]:
    """The best token, the cost up to which tokens go on, and how many of just that cost may."""
    leader = 0
    for token in range(len(live)):
        if live[token]["cost"] < live[leader]["cost"]:
            leader = token
    limit = live[leader]["cost"] + beams.beam
    if len(live) > beams.max_active:
        costs = np.array([token["cost"] for token in live if token["cost"] <= limit])
        if len(costs) > beams.max_active:
            limit = np.partition(costs, beams.max_active - 1)[beams.max_active - 1]
            return leader, limit, beams.max_active - (costs < limit).sum()
    return leader, limit, len(live)


@njit(nogil=True, cache=True)
def _read(
    graph: Transducer,
    row: NDArray,
    beams: Beams,
    slots: NDArray,
    tokens: NDArray,
    links: NDArray,
    at: _Progress,
) -> tuple[int, int, np.float32]:
    """Take the arcs that read a frame. Returns the numbers of tokens (-1 for lack of room) and of
    links, and the cost at which the new frame's beam ends."""
    _, states, arcs = graph
    leader, limit, ties = _limits(tokens[at.low : at.high], beams)
    least, state = tokens[at.low + leader]["cost"], states[tokens[at.low + leader]["state"]]
    beam = np.float32(min(beams.beam, limit - least + _BEAM_MARGIN))
    cutoff, lattice_beam = np.float32(np.inf), np.float32(beams.lattice_beam)
    for index in range(np.int64(state["first"]), np.int64(state["first"]) + state["count"]):
        if arcs[index]["input"]:
            cutoff = min(cutoff, arcs[index]["cost"] - row[arcs[index]["input"] - 1] + beam)
    count, used = at.high, at.links
    for source in range(at.low, at.high):
        cost = tokens[source]["cost"]
        if cost >= limit:
            if cost > limit or not ties:
                continue
            ties -= 1
        cost, state = cost - least, states[tokens[source]["state"]]
        if max(count, used) + np.int64(state["count"]) > len(links):
            return -1, 0, cutoff
        for index in range(np.int64(state["first"]), np.int64(state["first"]) + state["count"]):
            arc = arcs[index]
            if not arc["input"]:
                continue
            total = cost + arc["cost"] - row[np.uint32(arc["input"] - 1)]
            if total >= cutoff:
                continue
            cutoff, place = min(cutoff, total + beam), np.uint32(arc["target"])
            target = np.uint32(slots[place])
            if not (at.high <= target < count and tokens[target]["state"] == arc["target"]):
                target, slots[place] = np.uint32(count), count
                tokens[target]["state"], tokens[target]["cost"] = arc["target"], total
                count += 1
            elif total > tokens[target]["cost"] + lattice_beam:
                continue
            tokens[target]["cost"] = min(tokens[target]["cost"], total)
            link = links[np.uint64(used)]
            link["source"], link["target"], link["arc"], link["cost"] = source, target, index, total
            used += 1
    return count, used, cutoff


@njit(nogil=True, cache=True)
def _close(
    graph: Transducer,
    cutoff: np.float32,
    slots: NDArray,
    tokens: NDArray,
    links: NDArray,
    low: int,
    count: int,
    used: int,
) -> tuple[int, int]:
    """Take the epsilon arcs from the tokens ``low:count``, and from those that they lead to.

    A token that improves after its turn has another, and the dearer links of its first do no harm.
    """
    _, states, arcs = graph
    turn, again = low, [low][:0]
    while turn < count or again:
        if again:
            source = again.pop()
        else:
            source, turn = turn, turn + 1
        cost = tokens[source]["cost"]
        if cost >= cutoff:
            continue
        state = states[tokens[source]["state"]]
        if not state["input_epsilons"]:
            continue
        if max(count, used) + np.int64(state["count"]) > len(links):
            return -1, 0
        for index in range(np.int64(state["first"]), np.int64(state["first"]) + state["count"]):
            arc = arcs[index]
            total = cost + arc["cost"]
            if arc["input"] or total >= cutoff:
                continue
            target = int(slots[arc["target"]])
            if not (low <= target < count and tokens[target]["state"] == arc["target"]):
                target, slots[arc["target"]] = count, count
                tokens[target]["state"], tokens[target]["cost"] = arc["target"], total
                count += 1
            elif total < tokens[target]["cost"]:
                tokens[target]["cost"] = total
                if target < turn:
                    again.append(target)
            link = links[used]
            link["source"], link["target"] = source, target
            link["arc"], link["cost"] = ~index, total
            used += 1
    return count, used


@njit(nogil=True, cache=True)
def _prune(tokens: NDArray, links: NDArray, at: _Progress, ends: NDArray, beam: float) -> _Progress:
    """Keep the live tokens, and what lies on paths to them that fall short by ``beam`` at most.

    ``ends`` is how far each live token falls short already. What is kept moves to the front.
    """
    shortfalls = np.full(at.high, np.inf, np.float32)
    shortfalls[at.low :] = ends
    # A run of epsilon links is in no order, so it is swept until nothing changes.
    index, run_end, changed = at.links - 1, at.links, False
    while index >= 0 or changed:
        if changed and (index < 0 or links[index]["arc"] >= 0):
            index, changed = run_end - 1, False
        link = links[index]
        if link["arc"] >= 0:
            run_end = index
        later = shortfalls[np.uint32(link["target"])]
        if later <= beam:
            total = later + (link["cost"] - tokens[link["target"]]["cost"])
            if total <= beam and total < shortfalls[link["source"]]:
                shortfalls[link["source"]], changed = total, link["arc"] < 0
        index -= 1
    numbers, count, used = np.empty(at.high, np.int32), 0, 0
    for token in range(at.high):
        if shortfalls[token] <= beam or token >= at.low:
            tokens[count], numbers[token] = tokens[token], count
            count += 1
    for index in range(at.links):
        link = links[index]
        later = shortfalls[np.uint32(link["target"])]
        if later <= beam:
            target = numbers[link["target"]]
            if later + (link["cost"] - tokens[target]["cost"]) <= beam:
                link["source"], link["target"] = numbers[link["source"]], target
                links[used] = link
                used += 1
    return _Progress(at.frame, count - (at.high - at.low), count, used)
