"""Writing lattices for HTK and for Kaldi. A name that ends in ``.gz`` gives a gzipped file."""

from __future__ import annotations

import gzip
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from asrstruct.errors import InputError
from asrstruct.io.atomic import atomic_file, write_text
from asrstruct.lattice.io.kaldi import SCALES_SUFFIX, WORDS_SUFFIX
from asrstruct.lattice.io.slf_syntax import escape
from asrstruct.lattice.lattice import Lattice


def write_slf(path: str | Path, lattice: Lattice) -> None:
    """Write one lattice as SLF, with words on links and natural logarithms, losing nothing."""
    _write(Path(path), _slf_lines(lattice))


def write_kaldi_lattices(
    path: str | Path, lattices: Iterable[Lattice], *, frame_shift: float = 0.01
) -> None:
    """Write a text archive of CompactLattices, with unscaled costs.

    The symbol table goes to ``<path>.words.txt``, and any scales that are not the defaults to
    ``<path>.scales.txt``. An arc's alignment is a 1 for each ``frame_shift`` seconds that it lasts.
    A key is the lattice's name with "_" for spaces, or its position if it has no name.
    """
    if not 0 < frame_shift < math.inf:
        raise ValueError(f"frame_shift must be positive, not {frame_shift}")
    numbers, scales = {"": 0}, []

    def lines() -> Iterator[str]:
        keys = set()
        for position, lattice in enumerate(lattices):
            key = "_".join(lattice.name.split()) or f"lattice-{position}"
            if key in keys:
                raise InputError(f"{path}: two lattices are named '{key}'")
            keys.add(key)
            if _scales(lattice) != (1.0, 1.0, 0.0):
                scales.append("{} {} {} {}\n".format(key, *_scales(lattice)))
            yield f"{key} \n"
            yield from _kaldi_lines(lattice, numbers, frame_shift)

    _write(Path(path), lines())
    table = "".join(f"{word or '<eps>'} {number}\n" for word, number in numbers.items())
    write_text(Path(f"{path}{WORDS_SUFFIX}"), table)
    if scales:
        write_text(Path(f"{path}{SCALES_SUFFIX}"), "".join(scales))
    else:
        Path(f"{path}{SCALES_SUFFIX}").unlink(missing_ok=True)


def _write(path: Path, lines: Iterable[str]) -> None:
    opener = gzip.open if path.suffix.lower() == ".gz" else open
    try:
        with atomic_file(path) as partial, opener(partial, "wt", encoding="utf-8") as file:
            file.writelines(lines)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error})") from None


def _scales(lattice: Lattice) -> tuple[float, float, float]:
    return float(lattice.acoustic_scale), float(lattice.graph_scale), float(lattice.word_penalty)


def _arcs(lattice: Lattice) -> Iterator[tuple[int, int, int, float, float]]:
    if not (np.isfinite(lattice.acoustic).all() and np.isfinite(lattice.graph).all()):
        raise InputError(f"lattice '{lattice.name}' has a score that is not finite")
    columns = (lattice.sources, lattice.targets, lattice.labels, lattice.acoustic, lattice.graph)
    return zip(*(column.tolist() for column in columns), strict=True)


def _slf_lines(lattice: Lattice) -> Iterator[str]:
    acoustic_scale, graph_scale, word_penalty = _scales(lattice)
    yield "VERSION=1.0\n"
    if lattice.name:
        yield f"UTTERANCE={escape(lattice.name)}\n"
    yield f"lmscale={graph_scale} wdpenalty={0.0 - word_penalty}\nacscale={acoustic_scale}\n"
    yield f"N={lattice.num_nodes} L={len(lattice.labels)}\n"
    for node in range(lattice.num_nodes):
        yield f"I={node}\n" if lattice.times is None else f"I={node} t={lattice.times[node]}\n"
    words = {label: escape(lattice.symbols[label]) or "!NULL" for label in set(lattice.labels)}
    for arc, (source, target, label, acoustic, graph) in enumerate(_arcs(lattice)):
        yield f"J={arc} S={source} E={target} W={words[label]} a={acoustic} l={graph}\n"


def _kaldi_lines(lattice: Lattice, numbers: dict[str, int], frame_shift: float) -> Iterator[str]:
    """The lines after the key. New words are added to ``numbers``."""
    ids = {}
    for label in np.unique(lattice.labels).tolist():
        if len((word := lattice.symbols[label]).split()) > 1:
            raise InputError(
                f"lattice '{lattice.name}': Kaldi allows no space in the word '{word}'"
            )
        ids[label] = numbers.setdefault(word, len(numbers))
    times = np.zeros(lattice.num_nodes) if lattice.times is None else lattice.times
    frames = np.rint(times / frame_shift).astype(np.int64)
    if frames[0] < 0 or (frames[lattice.targets] < frames[lattice.sources]).any():
        raise InputError(f"lattice '{lattice.name}' has an arc that ends before it starts")
    # Kaldi's time starts at 0, so an arc with no word leads up to a later start.
    shift, before = int(frames[0] > 0), frames.tolist()
    if shift:
        yield f"0\t1\t0\t0,0,{_alignment(before[0])}\n"
    for source, target, label, acoustic, graph in _arcs(lattice):
        weight = f"{0.0 - graph},{0.0 - acoustic},{_alignment(before[target] - before[source])}"
        yield f"{source + shift}\t{target + shift}\t{ids[label]}\t{weight}\n"
    yield f"{lattice.num_nodes - 1 + shift}\n\n"


def _alignment(frames: int) -> str:
    return ("1_" * frames)[:-1]
