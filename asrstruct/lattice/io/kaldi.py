"""Reading Kaldi's text archives of lattices, in the Lattice and the CompactLattice form."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asrstruct.errors import InputError
from asrstruct.io.text import final_line_ends, read_lines
from asrstruct.kernels.cpu.word_graph import sweep
from asrstruct.lattice.lattice import GraphError, Lattice, name_of_file, number_words

WORDS_SUFFIX, SCALES_SUFFIX = ".words.txt", ".scales.txt"
"""Added to an archive's name, they name the files that hold what its format has no place for."""

_ARC_OR_WEIGHTED_STATE = re.compile(r"\d+\s+(\d+\s|\S+,)")
_ALIGNMENT = re.compile(r"(\d+(_\d+)*)?")
_EPSILON = ("0", "<eps>")


def _is_number(text: str) -> bool:
    return text.isdecimal() and len(text) < 19


def read_symbol_table(path: str | Path) -> dict[int, str]:
    """The word for each number of a file of ``word number`` lines, such as ``words.txt``."""
    words: dict[int, str] = {}
    for number, line in read_lines(path):
        fields = line.split()
        if len(fields) != 2 or not _is_number(fields[1]):
            raise InputError(f"{path}:{number}: expected a word and its number")
        if words.setdefault(int(fields[1]), fields[0]) != fields[0]:
            raise InputError(f"{path}:{number}: {fields[1]} is already '{words[int(fields[1])]}'")
    return words


def read_kaldi_lattices(
    path: str | Path, words: Mapping[int, str] | None = None, frame_shift: float = 0.01
) -> Iterator[Lattice]:
    """Each lattice of a text archive. Without a symbol table, labels are the words themselves."""
    if not 0 < frame_shift < math.inf:
        raise ValueError(f"frame_shift must be positive, not {frame_shift}")
    if words is None and Path(f"{path}{WORDS_SUFFIX}").is_file():
        words = read_symbol_table(f"{path}{WORDS_SUFFIX}")
    scales = _read_scales(Path(f"{path}{SCALES_SUFFIX}"))
    entry = None
    for number, line in read_lines(path):
        fields = line.split()
        if entry is None and _ARC_OR_WEIGHTED_STATE.match(line):
            entry = _Entry(path, name_of_file(path), number)
        elif entry is None or entry.is_ended_by(number, line, fields):
            if entry is not None:
                yield entry.lattice(words, frame_shift, scales)
            entry = _Entry(path, line, number)
            continue
        entry.add(number, fields)
    if entry is None:
        raise InputError(f"{path}:1: the file holds no lattice")
    entry.check_ending()
    yield entry.lattice(words, frame_shift, scales)


def _read_scales(path: Path) -> dict[str, dict[str, float]]:
    scales = {}
    for number, line in read_lines(path) if path.is_file() else ():
        key, *fields = line.split()
        try:
            values = [float(field) for field in fields]
        except ValueError:
            values = []
        if len(values) != 3 or not np.isfinite(values).all():
            raise InputError(f"{path}:{number}: expected a key, two scales and a word penalty")
        names = ("acoustic_scale", "graph_scale", "word_penalty")
        scales[key] = dict(zip(names, values, strict=True))
    return scales


class _Entry:
    """The lines of one lattice. A final weight is held as an arc to an added end, node 0."""

    def __init__(self, path: str | Path, key: str, line: int) -> None:
        self.path, self.key, self.last_line = path, key, line
        self.nodes: dict[int, int] = {-1: 0}
        self.described = {0}
        self.compact: bool | None = None
        self.has_final = self.may_be_cut = False
        self.rows: list[tuple[int, int, int, int, float, float]] = []
        self.tokens: list[str] = []

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.path}:{line}: {cause} (in lattice '{self.key[:80]}')")

    def is_ended_by(self, number: int, line: str, fields: list[str]) -> bool:
        """Whether this is the next key. One that is a number needs a blank line before it."""
        if len(fields) == 1 and not line.isdecimal():
            return True
        if number == self.last_line + 1 or _ARC_OR_WEIGHTED_STATE.match(line):
            return False
        return self.has_final or not _is_number(line) or int(line) not in self.nodes

    def add(self, line: int, fields: list[str]) -> None:
        count, self.last_line = len(fields), line
        if count > 5:
            raise self.error(line, f"a Kaldi lattice has at most 5 columns, not {count}")
        source, target, word = self.node(line, fields[0]), 0, "0"
        compact = count == 3 or (count == 4 and "," in fields[3].strip(","))
        weight = fields[-1] if count in (2, 5) or (count == 4 and compact) else "0,0,"
        graph, acoustic, frames = self.weight(line, weight)
        self.may_be_cut = count > 2 or (bool(self.compact) and weight.count(",") == 1)
        if count > 2:
            if self.compact not in (None, compact):
                form = "CompactLattice" if self.compact else "Lattice"
                raise self.error(
                    line, f"this line is cut short, or no arc of a {form} like the rest"
                )
            self.compact = compact
            target, word = self.node(line, fields[1]), fields[2 if compact else 3]
            if not compact:
                if not (fields[2].isdecimal() or fields[2] in _EPSILON):
                    raise self.error(line, "expected 'from to word graph,acoustic,alignment'")
                frames = int(fields[2] not in _EPSILON)
        self.described.add(source)
        if graph + acoustic < math.inf:
            self.has_final |= not target
            self.rows.append((line, source, target, frames, graph, acoustic))
            self.tokens.append(word)

    def node(self, line: int, text: str) -> int:
        if not _is_number(text):
            raise self.error(line, f"expected the number of a state, found '{text[:40]}'")
        return self.nodes.setdefault(int(text), len(self.nodes))

    def weight(self, line: int, text: str) -> tuple[float, float, int]:
        """The graph cost, the acoustic cost and the number of frames."""
        parts = text.split(",", 2)
        alignment = parts[2] if len(parts) == 3 else ""
        try:
            graph, acoustic = float(parts[0]), float(parts[1])
        except (ValueError, IndexError):
            graph = acoustic = math.nan
        if not (graph + acoustic > -math.inf and _ALIGNMENT.fullmatch(alignment)):
            raise self.error(line, f"expected costs as 'graph,acoustic', found '{text[:40]}'")
        return graph, acoustic, alignment.count("_") + bool(alignment)

    def check_ending(self) -> None:
        """Kaldi ends a lattice with a blank line. Without one, it must be visibly complete."""
        if len(self.described) < len(self.nodes) and final_line_ends(self.path) < 2:
            cause = "arcs lead to states that have no lines"
            raise self.error(self.last_line, f"the lattice is truncated: {cause}")
        if self.may_be_cut and not final_line_ends(self.path):
            raise self.error(self.last_line, "the lattice is truncated in this line")

    def lattice(
        self,
        words: Mapping[int, str] | None,
        frame_shift: float,
        scales: Mapping[str, Mapping[str, Any]],
    ) -> Lattice:
        if not self.has_final:
            raise self.error(self.last_line, "no final state: the lattice is empty or truncated")
        table = np.array(self.rows)
        lines, sources, targets, frames = table[:, :4].T.astype(np.int64)
        graph, acoustic = 0.0 - table[:, 4:].T
        labels, symbols = number_words(self.arc_words(words))
        end, finals = 0, np.flatnonzero(targets == 0)
        if len(finals) == 1 and not table[finals, 3:].any():
            end = int(sources[finals[0]])

        def build(scores: NDArray) -> Lattice:
            return Lattice.from_arcs(sources, targets, labels, symbols, scores, graph, 1, end)

        try:
            lattice = build(acoustic)
        except GraphError as error:
            line = self.last_line if error.arc is None else lines[error.arc]
            raise self.error(line, str(error)) from None
        counts = _frame_counts(lattice, build(frames).acoustic) if frames.any() else None
        times = None if counts is None else np.round(counts * frame_shift, 9)
        return replace(lattice, times=times, name=self.key, **scales.get(self.key, {}))

    def arc_words(self, words: Mapping[int, str] | None) -> list[str]:
        names = {token: token for token in self.tokens}
        if words is not None and all(token.isdecimal() for token in names):
            for token in names:
                if not _is_number(token) or (int(token) and int(token) not in words):
                    line = self.rows[self.tokens.index(token)][0]
                    raise self.error(line, f"word {token[:40]} is not in the symbol table")
                names[token] = words.get(int(token), "")
        names["0"] = ""
        return [names[token] for token in self.tokens]


def _frame_counts(lattice: Lattice, frames: NDArray) -> NDArray | None:
    """The frames before each node, or None if paths disagree anywhere but at the end."""
    counts = sweep(lattice.sources, lattice.targets, frames, np.zeros(lattice.num_nodes), True)
    agree = counts[lattice.sources] + frames == counts[lattice.targets]
    return counts if (agree | (lattice.targets == lattice.num_nodes - 1)).all() else None
