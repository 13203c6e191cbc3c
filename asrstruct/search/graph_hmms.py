"""The last stage of the graph: HMMs take the place of phone labels."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from asrstruct.errors import InputError
from asrstruct.search.graph_arrays import ARC, STATE, Transducer

if TYPE_CHECKING:
    from asrstruct.kernels.structures import Topology

# What an arc's frame is: a later frame of a segment, or the first of a word or of a silence.
INSIDE, WORD, SILENCE = range(3)
NUM_ROLES = 3


class Labels(NamedTuple):
    """Input label ``i + 1`` reads column ``pdfs[i]`` of the emissions, in the role ``roles[i]``."""

    pdfs: NDArray
    roles: NDArray


class _Hmms(NamedTuple):
    """HMMs with costs, and with arcs sorted by source; ``labels`` is (states, roles).

    ``tails[unit]`` is the unit's only exit state, if that leads to no other state, or else -1.
    """

    offsets: NDArray
    labels: NDArray
    initial: NDArray
    final: NDArray
    arc_offsets: NDArray
    targets: NDArray
    costs: NDArray
    tails: NDArray


def expand_hmms(
    phones: Transducer, units: NDArray, roles: NDArray, hmms: Topology, scale: float
) -> tuple[Transducer, Labels]:
    """Replace each arc labelled ``i`` by the HMM ``units[i]``, entered in the role ``roles[i]``.

    Where ``units[i]`` is -1, as for disambiguation symbols, the arc becomes an epsilon. Arcs with
    the same unit and target share one copy of the HMM. Each frame is read by the arc into its
    state. The cost is linear in the size of the result.
    """
    tables, labels = _tabulate(hmms, units, roles, scale)
    arc_units = units.astype(np.int32)[phones.arcs["input"]]
    num_units = len(tables.tails)
    keys = phones.arcs["target"].astype(np.int64) * (num_units + 1) + arc_units + 1
    keys, copies = np.unique(keys, return_inverse=True)
    copy_targets, copy_units = keys // (num_units + 1), keys % (num_units + 1) - 1
    del keys, arc_units

    # A tail is the target itself, saving a state and an epsilon, unless its self-loop would then
    # be open to other paths.
    alone = np.bincount(copy_targets)[copy_targets] == 1
    loops = np.diff(tables.arc_offsets)[tables.tails] > 0
    merged = (copy_units >= 0) & (tables.tails[copy_units] >= 0)
    merged &= ~loops[copy_units] | (alone & (copy_targets != phones.start))
    sizes = np.where(copy_units >= 0, np.diff(tables.offsets)[copy_units] - merged, 0)
    bases = len(phones.states) + np.cumsum(sizes) - sizes

    states = np.zeros(len(phones.states) + int(sizes.sum()), STATE)
    states["final"] = np.inf
    states["final"][: len(phones.states)] = phones.states["final"]
    roles = roles.astype(np.int64)
    layout = (phones, roles, tables, copies, copy_targets, copy_units, merged, bases)
    _connect(*layout, states, np.empty(0, ARC))
    num_arcs = int(states["count"].sum(dtype=np.int64))
    if max(num_arcs, len(states)) >= 2**31:
        raise InputError(f"a graph of {num_arcs:,} arcs is too large; use a smaller language model")
    states["first"] = np.cumsum(states["count"], dtype=np.uint32) - states["count"]
    states["count"] = 0
    arcs = np.empty(num_arcs, ARC)
    _connect(*layout, states, arcs)
    return Transducer(phones.start, states, arcs), labels


def _tabulate(hmms: Topology, units: NDArray, roles: NDArray, scale: float) -> tuple[_Hmms, Labels]:
    arrays = (tensor.detach().cpu().numpy() for tensor in hmms)
    offsets, pdfs, initial, final, sources, targets, weights = arrays
    num_units = len(offsets) - 1
    owners = np.repeat(np.arange(num_units), np.diff(offsets))
    kept = np.flatnonzero(weights > -np.inf)
    kept = kept[np.argsort(sources[kept], kind="stable")]
    sources, targets = sources[kept], targets[kept]

    unit_roles = np.zeros((num_units, NUM_ROLES), bool)
    unit_roles[units[units >= 0], roles[units >= 0]] = True
    used = unit_roles[owners] & (initial > -np.inf)[:, None]
    used[targets, INSIDE] = True
    every_code = pdfs[:, None] * NUM_ROLES + np.arange(NUM_ROLES)
    codes, inverse = np.unique(every_code[used], return_inverse=True)
    labels = np.zeros(used.shape, np.int64)
    labels[used] = inverse + 1

    exits = np.flatnonzero(final > -np.inf)
    exits = exits[np.bincount(owners[exits])[owners[exits]] == 1]
    exits = np.setdiff1d(exits, sources[sources != targets])
    tails = np.full(num_units, -1)
    tails[owners[exits]] = exits
    tables = _Hmms(
        offsets.astype(np.int64),
        labels,
        -scale * initial.astype(np.float64),
        -scale * final.astype(np.float64),
        np.searchsorted(sources, np.arange(len(pdfs) + 1)),
        targets.astype(np.int64),
        -scale * weights[kept].astype(np.float64),
        tails,
    )
    return tables, Labels(codes // NUM_ROLES, codes % NUM_ROLES)


@njit(nogil=True, cache=True)
def _add(
    states: NDArray, arcs: NDArray, source: int, label: int, output: int, cost: float, target: int
) -> None:
    state = states[source]
    if len(arcs):
        arc = arcs[state["first"] + state["count"]]
        arc["input"], arc["output"], arc["cost"], arc["target"] = label, output, cost, target
        state["input_epsilons"] += label == 0
        state["output_epsilons"] += output == 0
    state["count"] += 1


@njit(nogil=True, cache=True)
def _number(state: int, first: int, tail: int, base: int, target: int) -> int:
    """The graph's number for an HMM state, in the copy at ``base`` that leads to ``target``."""
    return target if state == tail else base + state - first - (0 <= tail < state)


@njit(nogil=True, cache=True)
def _connect(
    phones: Transducer,
    roles: NDArray,
    hmms: _Hmms,
    copies: NDArray,
    copy_targets: NDArray,
    copy_units: NDArray,
    merged: NDArray,
    bases: NDArray,
    states: NDArray,
    arcs: NDArray,
) -> None:
    """Fill ``arcs``, or only count each state's if that is empty.

    A merged tail pays its exit cost on the way in.
    """
    none = np.int64(0)
    for source in range(len(phones.states)):
        node = phones.states[source]
        for index in range(np.int64(node["first"]), np.int64(node["first"] + node["count"])):
            arc, copy = phones.arcs[index], copies[index]
            unit, target = copy_units[copy], copy_targets[copy]
            output, cost = np.int64(arc["output"]), np.float64(arc["cost"])
            if unit < 0:
                _add(states, arcs, source, none, output, cost, target)
                continue
            first, tail = hmms.offsets[unit], hmms.tails[unit] if merged[copy] else -1
            for state in range(first, hmms.offsets[unit + 1]):
                if hmms.initial[state] < np.inf:
                    total = cost + hmms.initial[state] + (hmms.final[tail] if state == tail else 0)
                    label = hmms.labels[state, roles[arc["input"]]]
                    there = _number(state, first, tail, bases[copy], target)
                    _add(states, arcs, source, label, output, total, there)

    for copy, unit in enumerate(copy_units):
        if unit < 0:
            continue
        first, tail = hmms.offsets[unit], hmms.tails[unit] if merged[copy] else -1
        target = copy_targets[copy]
        for state in range(first, hmms.offsets[unit + 1]):
            here = _number(state, first, tail, bases[copy], target)
            for index in range(hmms.arc_offsets[state], hmms.arc_offsets[state + 1]):
                after = hmms.targets[index]
                cost = hmms.costs[index] + (hmms.final[tail] if state != after == tail else 0)
                there = _number(after, first, tail, bases[copy], target)
                _add(states, arcs, here, hmms.labels[after, INSIDE], none, cost, there)
            if state != tail and hmms.final[state] < np.inf:
                _add(states, arcs, here, none, none, hmms.final[state], target)
