"""HTK's text model files: HMMs of diagonal Gaussian mixtures in one stream."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from asrstruct.errors import InputError
from asrstruct.io.text import read_lines

_TOKEN = re.compile(r'~[a-zA-Z]|(?<!\\)"(?:\\.|[^"\\])*"|<[^<>]*>|[^\s<"]+|\S')
_KIND = re.compile(r"<(MFCC|FBANK|MELSPEC|PLP|LPC|LPREFC|LPCEPSTRA|LPDELCEP|USER)(_[A-Z0])*>")
_MOST = 100_000
_UNSUPPORTED = re.compile(r"<(FULLC|INVDIAGC|LLTC|XFORMC|INVCOVAR|TMIX|DPROB|DISCRETE|INPUTXFORM)>")


@dataclass(frozen=True, eq=False)
class State:
    """``weights`` (gaussians,), and ``means`` and ``variances`` (gaussians, dim)."""

    weights: NDArray
    means: NDArray
    variances: NDArray


class HtkHmm(NamedTuple):
    """``transitions`` also has a first and a last state, which emit nothing."""

    states: tuple[State, ...]
    transitions: NDArray


@dataclass
class HtkModels:
    """HMMs by name, of which tied ones share their ``State`` objects. ``kind`` is as MFCC_D_A_0."""

    hmms: dict[str, HtkHmm] = field(default_factory=dict)
    kind: str = ""
    dim: int = 0


class _Parser:
    def __init__(self, path: Path, models: HtkModels, macros: dict[tuple[str, str], Any]) -> None:
        self._path, self._models, self._macros = path, models, macros
        self._tokens, self._line, self._next = self._read(), 0, ""
        self._ahead = 0
        self._take()

    def _read(self) -> Iterator[tuple[int, str]]:
        for number, line in read_lines(self._path):
            for token in _TOKEN.findall(line):
                yield number, token.upper() if token[0] == "<" else token

    def _take(self) -> str:
        token, self._line = self._next, self._ahead
        self._ahead, self._next = next(self._tokens, (self._ahead, ""))
        return token

    def _fail(self, cause: str) -> NoReturn:
        raise InputError(f"{self._path}:{self._line}: {cause}")

    def _unexpected(self, wanted: str, token: str) -> NoReturn:
        if _UNSUPPORTED.fullmatch(token):
            self._fail(f"{token} is not supported, only mixtures of diagonal Gaussians")
        self._fail(f"expected {wanted}, found {token[:40] or 'the end of the file'}")

    def _accept(self, keyword: str) -> bool:
        return self._next == keyword and bool(self._take())

    def _expect(self, keyword: str) -> None:
        if (token := self._take()) != keyword:
            self._unexpected(keyword, token)

    def _number(self) -> float:
        token = self._take()
        try:
            if math.isfinite(value := float(token)):
                return value
        except ValueError:
            pass
        self._unexpected("a number", token)

    def _count(self, least: int = 1, most: int = _MOST) -> int:
        token = self._take()
        is_number = token.isascii() and token.isdigit() and len(token) < 9
        if not (is_number and least <= int(token) <= most):
            self._unexpected(f"a whole number from {least} to {most}", token)
        return int(token)

    def _shared(self, kind: str, parse: Callable[[], Any]) -> Any:
        if not self._accept(kind):
            return parse()
        name = self._take().strip('"')
        if (kind, name) not in self._macros:
            self._fail(f'{kind} "{name}" has not been defined; list the file that holds it first')
        return self._macros[kind, name]

    def _options(self) -> None:
        while True:
            if self._accept("<STREAMINFO>"):
                if self._count() != 1:
                    self._fail("only one stream is supported")
                self._models.dim = self._count()
            elif self._accept("<VECSIZE>"):
                self._models.dim = self._count()
            elif self._accept("<HMMSETID>"):
                self._take()
            elif _KIND.fullmatch(self._next):
                self._models.kind = self._take()[1:-1]
            elif not (self._accept("<DIAGC>") or self._accept("<NULLD>")):
                return

    def _vector(self, keyword: str) -> NDArray:
        self._expect(keyword)
        size = self._count()
        self._models.dim = self._models.dim or size
        if size != self._models.dim:
            self._fail(f"{keyword} has {size} values, but the features have {self._models.dim}")
        return np.array([self._number() for _ in range(size)])

    def _mean(self) -> NDArray:
        return self._vector("<MEAN>")

    def _variance(self) -> NDArray:
        if (variance := self._vector("<VARIANCE>")).min() <= 0:
            self._fail("a variance is not positive")
        return variance

    def _gaussian(self) -> tuple[NDArray, NDArray]:
        if self._accept("<RCLASS>"):
            self._number()
        found = self._shared("~u", self._mean), self._shared("~v", self._variance)
        if self._accept("<GCONST>"):
            self._number()
        return found

    def _state(self) -> State:
        most = self._count() if self._accept("<NUMMIXES>") else 1
        if self._accept("<STREAM>"):
            self._count(1, 1)
        parts = []
        while self._accept("<MIXTURE>"):
            self._count(1, most)
            parts.append((self._number(), *self._shared("~m", self._gaussian)))
        parts = parts or [(1.0, *self._shared("~m", self._gaussian))]
        state = State(*map(np.array, zip(*parts, strict=True)))
        if state.weights.min() < 0 or abs(state.weights.sum() - 1) > 0.01:
            self._fail(f"the mixture's weights are not probabilities: {state.weights.tolist()}")
        return state

    def _transitions(self) -> NDArray:
        self._expect("<TRANSP>")
        size = self._count(3, 1000)
        matrix = np.array([self._number() for _ in range(size * size)]).reshape(size, size)
        if matrix.min() < 0 or np.abs(matrix[:-1].sum(1) - 1).max() > 0.01:
            self._fail("a row of the transition matrix does not sum to one")
        return matrix

    def _hmm(self) -> HtkHmm:
        self._expect("<BEGINHMM>")
        self._options()
        self._expect("<NUMSTATES>")
        size, states = self._count(3, 1000), dict[int, State]()
        self._options()
        while len(states) < size - 2:
            self._expect("<STATE>")
            number = self._count(2, size - 1)
            states[number] = self._shared("~s", self._state)
        transitions = self._shared("~t", self._transitions)
        if len(transitions) != size:
            self._fail(f"the transition matrix has {len(transitions)} states, not {size}")
        self._expect("<ENDHMM>")
        return HtkHmm(tuple(states[number] for number in sorted(states)), transitions)

    def parse(self) -> None:
        kinds: dict[str, Callable[[], Any]] = {
            "~s": self._state,
            "~m": self._gaussian,
            "~u": self._mean,
            "~v": self._variance,
            "~t": self._transitions,
        }
        while self._next:
            if self._next == "<BEGINHMM>":
                self._models.hmms[self._path.name] = self._hmm()
            elif (token := self._take()) == "~o":
                self._options()
            elif token == "~h":
                if (name := self._take().strip('"')) in self._models.hmms:
                    self._fail(f'~h "{name}" is defined twice')
                self._models.hmms[name] = self._hmm()
            elif token in kinds:
                name = self._take().strip('"')
                self._macros[token, name] = kinds[token]()
            elif token in ("~r", "~b"):  # regression trees, which only adaptation reads
                while self._next and self._next not in ("~h", "~o", *kinds):
                    self._take()
            else:
                self._unexpected("a macro such as ~h (a binary file must be saved as text)", token)


def read_mmf(paths: Sequence[str | Path], tied_list: str | Path | None = None) -> HtkModels:
    """Read files in order. A ``tied_list`` has ``logical physical`` lines, which add names."""
    models, macros = HtkModels(), dict[tuple[str, str], Any]()
    for path in paths:
        _Parser(Path(path), models, macros).parse()
    if not models.hmms:
        raise InputError(f"{', '.join(map(str, paths))}: no HMM is defined")
    for number, line in read_lines(tied_list) if tied_list else ():
        names = [name.strip('"') for name in line.split()]
        if len(names) > 2 or names[-1] not in models.hmms:
            raise InputError(
                f"{tied_list}:{number}: expected '[logical] physical' of a defined HMM"
            )
        models.hmms[names[0]] = models.hmms[names[-1]]
    return models
