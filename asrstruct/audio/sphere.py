"""NIST SPHERE headers. libsndfile reads the plain files, and ``shorten`` the compressed ones."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from asrstruct.audio.limits import check_length
from asrstruct.errors import InputError

_LONGEST_HEADER = 1 << 16


class Sphere(NamedTuple):
    """``samples`` are for each channel, and 0 if the header does not say. Data is at ``offset``."""

    offset: int
    rate: int
    samples: int
    is_shortened: bool


def read_sphere_header(path: Path, name: str) -> Sphere | None:
    """None if the file is of another kind. ``name`` stands for it in messages."""
    with path.open("rb") as file:
        if file.read(7) != b"NIST_1A":
            return None
        header, ends, _ = file.read(_LONGEST_HEADER).partition(b"end_head")
        size = re.match(rb"\s*(\d{1,9})\s", header)
        numbers = dict(re.findall(rb"^(\w+) +-[ir] +(\d{1,12})\b", header, re.MULTILINE))
        if not (ends and size and (rate := int(numbers.get(b"sample_rate", 0)))):
            raise InputError(f"{name}: the SPHERE header is damaged, or has no sample_rate")
        if b"shortpack" in header:
            raise InputError(f"{name}: shortpack SPHERE is not supported; convert it with w_decode")
        file.seek(int(size[1]))
        is_shortened = file.read(4) == b"ajkg"
    samples = int(numbers.get(b"sample_count", 0))
    check_length(samples, rate, path.stat().st_size, name)
    return Sphere(int(size[1]), rate, samples, is_shortened)
