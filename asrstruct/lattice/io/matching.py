"""Finding the lattices of named utterances among files."""

from __future__ import annotations

from collections.abc import Container, Iterator, Sequence
from pathlib import Path, PurePosixPath

from asrstruct.errors import InputError
from asrstruct.lattice import read_lattices
from asrstruct.lattice.lattice import Lattice


def timed_lattices(
    paths: Sequence[Path], names: Container[str], words: Path | None, frame_shift: float
) -> Iterator[tuple[str, Lattice]]:
    """The lattices that belong to one of ``names``, each with that name. They must have times.

    A lattice's own name may have a folder and an extension, as those that HTK writes do.
    """
    seen: set[str] = set()
    for path in paths:
        for lattice in read_lattices(path, words=words, frame_shift=frame_shift):
            name = lattice.name if lattice.name in names else PurePosixPath(lattice.name).stem
            if name not in names:
                continue
            if name in seen:
                raise InputError(f"{path}: a second lattice is named '{name}'")
            if lattice.times is None:
                raise InputError(f"{path}: lattice '{name}' has no times, which its words need")
            seen.add(name)
            yield name, lattice
