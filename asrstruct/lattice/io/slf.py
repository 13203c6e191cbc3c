"""Reading lattices in HTK's standard lattice format (SLF)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asrstruct.errors import InputError
from asrstruct.io.text import final_line_ends
from asrstruct.lattice.io.slf_syntax import Network, Row, parse_networks
from asrstruct.lattice.io.sphinx_scores import (
    with_acoustic_scores_delayed,
    with_implied_graph_scores,
)
from asrstruct.lattice.lattice import GraphError, Lattice, name_of_file, number_words


def read_slf(path: str | Path) -> Lattice:
    """The one lattice of an SLF file, which may be gzipped."""
    first, *others = read_all_slf(path)
    if others:
        raise InputError(f"{path}: holds {len(others) + 1} lattices, where one is expected")
    return first


def read_all_slf(path: str | Path) -> Iterator[Lattice]:
    """Each lattice of an SLF file."""
    for network in parse_networks(path):
        try:
            with np.errstate(over="raise"):
                lattice = _Reader(path, network).lattice()
                lattice.weights.sum()
        except FloatingPointError:
            raise InputError(
                f"{path}:{network.last_line}: the scores or times of the lattice that ends here "
                "overflow when they are scaled"
            ) from None
        yield lattice


class _Reader:
    """Checks one graph of a file, and gives its fields their meaning."""

    def __init__(self, path: str | Path, network: Network) -> None:
        self.path, self.network = path, network
        self.header, self.nodes, self.links = network.header, network.nodes, network.links
        self.check_completeness()
        self.positions = self.index(self.nodes, "I", "node")
        self.index(self.links, "J", "link")

    def lattice(self) -> Lattice:
        sources, targets = (
            np.array([self.node(line, name, row.get(name)) for line, row in self.links], np.int64)
            for name in "SE"
        )
        times = None
        if self.nodes and all("t" in row for _, row in self.nodes):
            times = self.column(self.nodes, "t") * self.setting("tscale", 1.0)
        start = self.terminal("start", targets, None)
        end = self.terminal("end", sources, times)
        acoustic, graph, scales = self.scores()

        # HTK's nodes stand at the ends of their words, and those of Sphinx at the starts.
        at_starts = self.network.by_pocketsphinx or self.network.by_sphinx4
        on_nodes = [row.get("W", "") for _, row in self.nodes]
        owners = (sources if at_starts else targets).tolist()
        words = [
            row.get("W", on_nodes[node]) for (_, row), node in zip(self.links, owners, strict=True)
        ]
        outer = end if at_starts else start
        if number_words([on_nodes[outer]])[0][0]:
            added = len(self.nodes)
            words.append(on_nodes[outer])
            sources = np.append(sources, end if at_starts else added)
            targets = np.append(targets, added if at_starts else start)
            acoustic, graph = np.append(acoustic, 0.0), np.append(graph, 0.0)
            times = None if times is None else np.append(times, times[end] if at_starts else 0.0)
            start, end = (start, added) if at_starts else (added, end)

        name = self.header.get("U", (0, ""))[1] or name_of_file(self.path)
        labels, symbols = number_words(words)
        rest: dict[str, Any] = {"name": name, **scales}

        def build(graph: NDArray) -> Lattice:
            return Lattice.from_arcs(
                sources, targets, labels, symbols, acoustic, graph, start, end, times, **rest
            )

        try:
            lattice = build(graph)
        except GraphError as error:
            on_link = error.arc is not None and error.arc < len(self.links)
            line, _ = self.links[error.arc or 0] if on_link else self.nodes[outer]
            raise self.error(line, str(error)) from None
        if self.network.by_sphinx4:
            return with_acoustic_scores_delayed(lattice)
        if self.network.by_pocketsphinx and not graph.any():
            posteriors = np.ones(len(graph))
            posteriors[: len(self.links)] = self.column(self.links, "p")
            return with_implied_graph_scores(lattice, build(posteriors).graph)
        return lattice

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}:{line}: {cause}")

    def check_completeness(self) -> None:
        nested = [self.header["S"][0]] if "S" in self.header else []
        if nested := nested + [line for line, row in self.nodes if "L" in row]:
            raise self.error(nested[0], "sub-lattices are not supported; expand them first")
        last = self.network.last_line
        for name, rows, kind in (("N", self.nodes, "nodes"), ("L", self.links, "links")):
            if name not in self.header:
                raise self.error(last, f"no {name}= gives the number of {kind} of an SLF lattice")
            line, text = self.header[name]
            if (count := self.integer(line, name, text)) != len(rows):
                cut = "the lattice is truncated: " if len(rows) < count else ""
                raise self.error(last, f"{cut}found {len(rows)} {kind}; line {line} says {count}")
        if not self.nodes:
            raise self.error(last, "the lattice has no nodes")
        if len(self.links) > 1 and self.links[-1][0] == last:
            usual = set(self.links[0][1]).intersection(*(row for _, row in self.links[:-1]))
            if (missing := usual - set(self.links[-1][1])) and not final_line_ends(self.path):
                raise self.error(last, f"the lattice is truncated: no {min(missing)}= on this line")

    def integer(self, line: int, name: str, text: str | None) -> int:
        if text is None:
            raise self.error(line, f"the link has no {name}=")
        try:
            return int(text)
        except ValueError:
            raise self.error(line, f"{name}= must be a whole number, not '{text}'") from None

    def number(self, line: int, name: str, text: str) -> float:
        try:
            if math.isfinite(value := float(text)):
                return value
        except ValueError:
            pass
        raise self.error(line, f"{name}= must be a finite number, not '{text}'")

    def setting(self, name: str, default: float) -> float:
        if name not in self.header:
            return default
        return self.number(self.header[name][0], name, self.header[name][1])

    def column(self, rows: list[Row], name: str, default: float = 0.0) -> NDArray:
        values = [self.number(n, name, row[name]) if name in row else default for n, row in rows]
        return np.array(values, np.float64)

    def index(self, rows: list[Row], name: str, kind: str) -> dict[int, int]:
        positions: dict[int, int] = {}
        for position, (line, row) in enumerate(rows):
            first = positions.setdefault(self.integer(line, name, row[name]), position)
            if first != position:
                raise self.error(line, f"{kind} {row[name]} is also on line {rows[first][0]}")
        return positions

    def node(self, line: int, name: str, text: str | None) -> int:
        position = self.positions.get(self.integer(line, name, text))
        if position is None:
            raise self.error(line, f"{name}={text} names a node that is not defined")
        return position

    def terminal(self, name: str, linked: NDArray, times: NDArray | None) -> int:
        """The node that the header names, or else the only or the latest one not in ``linked``."""
        if name in self.header:
            return self.node(self.header[name][0], name, self.header[name][1])
        free = np.setdiff1d(np.arange(len(self.nodes)), linked)
        if not len(free):
            return 0  # There is a cycle, which is reported with its line later.
        if times is not None:
            free = free[times[free] == times[free].max()]
        if len(free) > 1:
            (_, first), (line, second) = self.nodes[free[0]], self.nodes[free[1]]
            raise self.error(
                line,
                f"the lattice is disconnected: no link {'enters' if name == 'start' else 'leaves'} "
                f"node {first['I']} or node {second['I']}, and no {name}= says which is the {name}",
            )
        return int(free[0])

    def scores(self) -> tuple[NDArray, NDArray, dict[str, float]]:
        """The links' acoustic and graph scores as natural logarithms, and the lattice's scales."""
        base = self.setting("base", math.e)
        if base < 0 or base == 1:
            raise self.error(self.header["base"][0], f"base={base:g} is no base of logarithms")
        unit = math.log(base) if base else 1.0
        acoustic, language, pronunciation = (
            self.column(self.links, name) * unit if base else self.logarithms(name)
            for name in "alr"
        )
        graph_scale = self.setting("lmscale", 1.0)
        graph = language + pronunciation * self.setting("prscale", 1.0) / (graph_scale or 1.0)
        scales = {
            "acoustic_scale": self.setting("acscale", 1.0),
            "graph_scale": graph_scale,
            "word_penalty": 0.0 - self.setting("wdpenalty", 0.0) * unit,
        }
        return acoustic, graph, scales

    def logarithms(self, name: str) -> NDArray:
        values = self.column(self.links, name, 1.0)
        if (values < 0).any():
            line, row = self.links[values.argmin()]
            raise self.error(
                line, f"{name}={row[name]} is negative, but base=0 means no logarithms"
            )
        return np.log(np.maximum(values, np.finfo(np.float64).tiny))
