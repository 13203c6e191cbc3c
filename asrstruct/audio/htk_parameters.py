"""HTK's parameter files: frames of features, plain or compressed, with or without a checksum."""

from __future__ import annotations

import os
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from asrstruct.errors import InputError

NOMINAL_RATE = 1000
"""Frames have no sample rate. A corpus or a model of them states this one, and asks for it."""

EMISSIONS = "CTC"
"""The name of the kind of frames that are a CTC model's outputs. No HTK file has it."""

_TICKS = 10**7  # in a second
_HEADER = 12
_BASES = {1: "LPC", 2: "LPREFC", 3: "LPCEPSTRA", 4: "LPDELCEP", 5: "IREFC", 6: "MFCC"}
_BASES |= {7: "FBANK", 8: "MELSPEC", 9: "USER", 10: "DISCRETE", 11: "PLP"}
_QUALIFIERS = {"E": 0o100, "0": 0o20000, "N": 0o200, "Z": 0o4000, "D": 0o400, "A": 0o1000}
_QUALIFIERS |= {"T": 0o100000, "V": 0o40000}
_COMPRESSED, _CHECKED, _MODULUS = 0o2000, 0o10000, 36897
_PERIODS = range(10_000, 1_000_001)  # 1 to 100 ms


@dataclass(frozen=True)
class ParameterKind:
    """``name`` is as MFCC_0_D_A, without the qualifiers of storage. ``period`` is in 100 ns."""

    name: str
    dim: int
    period: int

    @property
    def frame_rate(self) -> float:
        return _TICKS / self.period

    def __str__(self) -> str:
        return f"{self.name} ({self.dim} values every {self.period / 1e4:g} ms)"


class Frames(np.ndarray):
    """Float32 (frames, dim) of a ``kind``. They travel in place of a recording's samples."""

    kind: ParameterKind

    def __array_finalize__(self, source: object) -> None:
        vars(self).update(getattr(source, "__dict__", {}))


@dataclass(frozen=True)
class ParameterFile:
    """A file whose header has been read. ``order`` is that of its bytes, as NumPy writes it."""

    path: Path
    kind: ParameterKind
    frames: int
    order: str
    is_compressed: bool
    is_checked: bool

    @property
    def seconds(self) -> float:
        return self.frames / self.kind.frame_rate

    def stretch(self, start: float, end: float | None, rate: int | None) -> tuple[Frames, int]:
        """The frames between two times, and their rate. To ask for a ``rate`` of audio fails."""
        frame_rate = self.kind.frame_rate
        if rate not in (None, NOMINAL_RATE):
            raise InputError(f"{self.path}: holds HTK features {self.kind}, not audio")
        stop = self.frames if end is None else min(round(end * frame_rate), self.frames)
        return self.read(min(round(start * frame_rate), stop), stop), round(frame_rate)

    def read(self, first: int = 0, stop: int | None = None) -> Frames:
        """Frames up to ``stop``. A read that reaches the last frame verifies the checksum."""
        stop, dim = self.frames if stop is None else min(stop, self.frames), self.kind.dim
        stored = np.dtype(self.order + ("i2" if self.is_compressed else "f4"))
        try:
            with self.path.open("rb") as file:
                file.seek(_HEADER)
                scales = np.fromfile(file, self.order + "f4", 2 * dim * self.is_compressed)
                file.seek(first * dim * stored.itemsize, os.SEEK_CUR)
                values = np.fromfile(file, stored, (stop - first) * dim).reshape(stop - first, dim)
                if self.is_checked and stop == self.frames:
                    file.seek(_HEADER)
                    self._verify(np.fromfile(file, self.order + "u2"))
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read ({error.strerror})") from None
        with np.errstate(all="ignore"):
            found = (values + scales[dim:]) / scales[:dim] if self.is_compressed else values
        frames = found.astype(np.float32).view(Frames)
        if not np.isfinite(frames).all():
            raise InputError(f"{self.path}: the features hold NaN or infinite values")
        frames.kind = self.kind
        return frames

    def _verify(self, words: np.ndarray) -> None:
        """The checksum is all the 16-bit words before it as one number, modulo a constant."""
        if int.from_bytes(words[:-1].astype(">u2").tobytes(), "big") % _MODULUS != words[-1]:
            raise InputError(f"{self.path}: the checksum is wrong, so the file is damaged")


def open_parameters(path: str | Path) -> ParameterFile | None:
    """None for any other file, for one that cannot be opened, and for HTK's waveforms."""
    try:
        if not os.path.isfile(path):  # noqa: PTH113
            return None
        with Path(path).open("rb") as file:
            head, size = file.read(_HEADER), os.fstat(file.fileno()).st_size - _HEADER
    except OSError:
        return None
    fault = None
    for order in "><" if size >= 0 else "":
        count, period, width, code = struct.unpack(order + "iiHH", head)
        base, is_compressed = _BASES.get(code & 0o77), bool(code & _COMPRESSED)
        is_short = is_compressed or base in ("IREFC", "DISCRETE")
        dim, odd = divmod(width, 2 if is_short else 4)
        frames = count - 4 * is_compressed  # the scales take the room of four frames
        if base is None or period not in _PERIODS or not dim or odd or frames < 0:
            continue
        name = "_".join([base, *(letter for letter, bit in _QUALIFIERS.items() if code & bit)])
        if size != (expected := count * width + 2 * bool(code & _CHECKED)):
            if head[0 if order == ">" else 3] == 0:  # which no audio format's signature has
                fault = fault or (
                    f"{path}: truncated or damaged: its header promises {expected:,} bytes of "
                    f"{name} features, but it holds {size:,}"
                )
        elif base in ("IREFC", "DISCRETE") or "V" in name.split("_"):
            raise InputError(f"{path}: HTK features of the kind {name} are not read")
        else:
            kind, is_checked = ParameterKind(name, dim, period), bool(code & _CHECKED)
            return ParameterFile(Path(path), kind, frames, order, is_compressed, is_checked)
    if fault:
        raise InputError(fault)
    return None
