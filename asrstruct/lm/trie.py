"""The n-grams of a back-off model, as a prefix tree in three arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class NgramTrie:
    """N-grams over tokens ``0 .. size - 1``, at 16 bytes each. Every prefix is itself an n-gram.

    Node 0 is the empty history, node ``1 + t`` is the unigram of token ``t``, and the nodes of
    ``n`` tokens are ``starts[n]:starts[n + 1]``.

    Attributes:
        keys: (nodes,) int64, ascending: the prefix's node * ``size`` + the last token; -1 at 0.
        log_probs: (nodes,) float32 ln P(last token | prefix).
        backoffs: (nodes,) float32 log back-off weights, zero at the highest order.
    """

    size: int
    starts: tuple[int, ...]
    keys: NDArray
    log_probs: NDArray
    backoffs: NDArray

    @classmethod
    def from_levels(
        cls, keys: Sequence[NDArray], log_probs: Sequence[NDArray], backoffs: Sequence[NDArray]
    ) -> NgramTrie:
        """Join the arrays of each order, unigrams first."""
        return cls(
            len(keys[0]),
            (0, *np.cumsum([1, *map(len, keys)]).tolist()),
            np.concatenate([[-1], *keys], dtype=np.int64),
            np.concatenate([[0], *log_probs], dtype=np.float32),
            np.concatenate([[0], *backoffs], dtype=np.float32),
        )

    @property
    def order(self) -> int:
        return len(self.starts) - 2

    def level(self, order: int) -> slice:
        return slice(self.starts[order], self.starts[order + 1])

    def tokens(self, nodes: NDArray, order: int) -> NDArray:
        """(nodes, order) the tokens of n-grams of one order."""
        columns = np.empty((order, len(nodes)), np.int64)
        for column in columns[::-1]:
            nodes, column[:] = np.divmod(self.keys[nodes], self.size)
        return columns.T

    def mentions(self, token: int) -> bool:
        """Whether ``token`` has a probability or a back-off weight, or is in a longer n-gram."""
        if self.log_probs[1 + token] > -np.inf or self.backoffs[1 + token]:
            return True
        parents, tokens = np.divmod(self.keys[self.starts[2] :], self.size)
        return bool((parents == 1 + token).any() or (tokens == token).any())

    def child(self, node: int, token: int) -> int:
        """The node that extends ``node`` by ``token``, or -1."""
        key = node * self.size + token
        at = int(self.keys.searchsorted(key))
        return at if node >= 0 and at < len(self.keys) and self.keys[at] == key else -1

    def children(self, nodes: NDArray) -> tuple[NDArray, NDArray]:
        """Every extension of ``nodes`` by one token: its prefix's position, and its own node."""
        firsts = self.keys.searchsorted(nodes * self.size)
        return _ranges(firsts, self.keys.searchsorted((nodes + 1) * self.size) - firsts)

    @cached_property
    def shorter(self) -> NDArray:
        """(nodes,) the longest proper suffix that is a node."""
        shorter = np.zeros(len(self.keys), np.int64)
        for order in range(2, self.order + 1):
            parents, tokens = np.divmod(self.keys[self.level(order)], self.size)
            shorter[self.level(order)] = self._advance(shorter[parents], tokens, shorter)[1]
        return shorter

    def score(self, nodes: NDArray, token: NDArray | int) -> NDArray:
        """(nodes,) ln P(token | node), backing off where needed."""
        return self._advance(nodes, np.broadcast_to(token, nodes.shape), self.shorter)[0]

    def _advance(
        self, nodes: NDArray, tokens: NDArray, shorter: NDArray
    ) -> tuple[NDArray, NDArray]:
        weights, reached = np.zeros(len(nodes)), tokens + 1
        rows = np.flatnonzero(nodes)
        nodes = nodes[rows]
        while len(rows):
            at, found = _search(self.keys, nodes * self.size + tokens[rows])
            reached[rows[found]] = at[found]
            rows, nodes = rows[~found], nodes[~found]
            weights[rows] += self.backoffs[nodes]
            nodes = shorter[nodes]
            rows, nodes = rows[nodes > 0], nodes[nodes > 0]
        return weights + self.log_probs[reached], reached

    def select(self, origins: NDArray, absent_log_probs: NDArray) -> NgramTrie:
        """The trie whose token ``t`` behaves as token ``origins[t]`` does here.

        Where that is -1, it is a bare unigram with ``absent_log_probs[t]``. Only the extensions
        of n-grams that are kept are visited, so a small selection from a large trie is cheap.
        """
        size, present = len(origins), origins >= 0
        by_origin = np.flatnonzero(present)[np.argsort(origins[present])]
        copies = np.bincount(origins[present], minlength=self.size)
        first_copies = np.cumsum(copies) - copies
        keys = [np.arange(size)]
        log_probs = [np.where(present, self.log_probs[origins + 1], absent_log_probs)]
        backoffs = [self.backoffs[origins + 1]]
        old, new, start = origins[present] + 1, np.flatnonzero(present) + 1, 1 + size
        for _ in range(1, self.order):
            parents, old = self.children(old)
            tokens = self.keys[old] % self.size
            rows, positions = _ranges(first_copies[tokens], copies[tokens])
            level = new[parents[rows]] * size + by_origin[positions]
            ranking = np.argsort(level)
            old, new = old[rows[ranking]], start + np.arange(len(level))
            start += len(level)
            keys.append(level[ranking])
            log_probs.append(self.log_probs[old])
            backoffs.append(self.backoffs[old])
        return NgramTrie.from_levels(keys, log_probs, backoffs)


class NgramTable(NamedTuple):
    """N-grams of one order, in any sequence: (rows, order) tokens, and two (rows,) weights."""

    tokens: NDArray
    log_probs: NDArray
    backoffs: NDArray


def build_trie(size: int, tables: Sequence[NgramTable]) -> tuple[NgramTrie, list[NDArray]]:
    """The trie of one table for each order, and the node of each table's rows.

    The first of repeated rows counts. A prefix that is not listed is added with the probability
    that backing off gives it, which changes no score. A unigram that is not listed is impossible.
    """
    nodes = [table.tokens[:, 0].astype(np.int64) + 1 for table in tables]
    keys, start = [np.arange(size)], 1 + size
    for column in range(1, len(tables)):
        wanted = [
            prefixes * size + table.tokens[:, column]
            for prefixes, table in zip(nodes[column:], tables[column:], strict=True)
        ]
        level, positions = np.unique(np.concatenate(wanted), return_inverse=True)
        nodes[column:] = np.split(start + positions, np.cumsum([*map(len, wanted)])[:-1])
        keys.append(level)
        start += len(level)
    trie = NgramTrie.from_levels(
        keys,
        [np.full(len(level), np.nan if order else -np.inf) for order, level in enumerate(keys)],
        [np.zeros(len(level)) for level in keys],
    )
    for rows, table in zip(nodes, tables, strict=True):
        listed, firsts = np.unique(rows, return_index=True)
        trie.log_probs[listed] = table.log_probs[firsts]
        trie.backoffs[listed] = table.backoffs[firsts]
    for order in range(2, trie.order):
        added = trie.starts[order] + np.flatnonzero(np.isnan(trie.log_probs[trie.level(order)]))
        if len(added):
            parents, tokens = np.divmod(trie.keys[added], size)
            backed_off = trie.score(trie.shorter[parents], tokens)
            trie.log_probs[added] = trie.backoffs[parents] + backed_off
    return trie, nodes


def _search(keys: NDArray, wanted: NDArray) -> tuple[NDArray, NDArray]:
    """Where each of ``wanted`` is in the sorted ``keys``, and whether it is there."""
    ranking = np.argsort(wanted)  # searching in sequence spares most cache misses
    at = np.empty(len(wanted), np.int64)
    at[ranking] = np.minimum(keys.searchsorted(wanted[ranking]), len(keys) - 1)
    return at, keys[at] == wanted


def _ranges(firsts: NDArray, lengths: NDArray) -> tuple[NDArray, NDArray]:
    """The members of consecutive ranges: the number of the range, and the value."""
    rows = np.repeat(np.arange(len(lengths)), lengths)
    return rows, np.arange(len(rows)) + (firsts - np.cumsum(lengths) + lengths)[rows]
