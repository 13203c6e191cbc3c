"""The lossless shorten code (Robinson 1994), versions 1 and 2, for 16-bit PCM and mu-law.

FFmpeg has no mu-law shorten, and gives PCM a few hundred samples at a time, which is slow for a
show of two hours.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numba
import numpy as np
from numpy.typing import NDArray

from asrstruct.errors import InputError

_DIFF0, _DIFF1, _DIFF2, _DIFF3, _QUIT, _BLOCK_SIZE, _SHIFT, _LPC, _ZERO, _VERBATIM = range(10)
_MU_LAW, _MU_LAW_WITH_MINUS_ZERO, _PCM = 0, 8, (3, 5)
_MOST_CHANNELS, _MOST_IN_BLOCK, _MOST_HISTORY, _MOST_SHIFT = 32, 1 << 16, 1024, 12
_CHUNK = 1 << 17
# The places in the decoder's state.
_BIT, _SIZE, _SHIFTED, _ENDED, _DAMAGED = range(5)
# Or each constant argument would be compiled for anew.
_READER = numba.int64(numba.types.Array(numba.uint8, 1, "C", True), numba.int64[::1], numba.int64)


@numba.njit(_READER, cache=True)
def _unsigned(data: NDArray, state: NDArray, bits: int) -> int:
    """A Rice code: the high part in unary, then ``bits`` low bits."""
    position, end, value = state[_BIT], 8 * len(data), 0
    while position < end and not data[position >> 3] >> (7 - (position & 7)) & 1:
        value += 1
        position += 1
    position += 1
    if position + bits > end or bits > 32:
        state[_DAMAGED] = 1
        return 0
    for bit in range(position, position + bits):
        value = value << 1 | data[bit >> 3] >> (7 - (bit & 7)) & 1
    state[_BIT] = position + bits
    return value


@numba.njit(_READER, cache=True)
def _signed(data: NDArray, state: NDArray, bits: int) -> int:
    value = _unsigned(data, state, bits + 1)
    return ~(value >> 1) if value & 1 else value >> 1


@numba.njit(_READER, cache=True)
def _number(data: NDArray, state: NDArray, bits: int) -> int:
    """With ``bits`` of -1, the number of low bits comes first."""
    return _unsigned(data, state, _unsigned(data, state, 2) if bits < 0 else bits)


@numba.njit(cache=True)
def _mean(total: int, count: int, version: int) -> int:
    """Rounded as C does it, towards zero."""
    total += count // 2 * (version > 1)
    return total // count if total >= 0 else -(-total // count)


@numba.njit(cache=True)
def _block(
    data: NDArray, state: NDArray, version: int, command: int, line: NDArray, past: int, centre: int
) -> None:
    """Fill one channel's ``line`` after its ``past`` samples, by prediction and residue."""
    if command == _ZERO:
        return
    bits = _number(data, state, 3)
    order = _number(data, state, 2) if command == _LPC else 0
    if order > past:
        state[_DAMAGED] = 1
        return
    taps = np.zeros(order, np.int64)
    for tap in range(order):
        taps[tap] = _signed(data, state, 5)
    for i in range(past, len(line)):
        if command == _DIFF0:
            guess = centre
        elif command == _DIFF1:
            guess = line[i - 1]
        elif command == _DIFF2:
            guess = 2 * line[i - 1] - line[i - 2]
        elif command == _DIFF3:
            guess = 3 * (line[i - 1] - line[i - 2]) + line[i - 3]
        else:
            guess = 32 * (version > 1)
            for tap in range(order):
                guess += taps[tap] * (line[i - tap - 1] - centre)
            guess = (guess >> 5) + centre
        line[i] = guess + _signed(data, state, bits)
        if state[_DAMAGED]:
            return


@numba.njit(cache=True, nogil=True)
def _decode(
    data: NDArray, state: NDArray, version: int, history: NDArray, means: NDArray, out: NDArray
) -> int:
    """Whole blocks into ``out`` (2, samples, channels), as values and shifts; gives how many."""
    (channels, past), done, channel = history.shape, 0, 0
    while not state[_DAMAGED] and (channel or done < _CHUNK):
        command, size, shift = _number(data, state, 2), state[_SIZE], state[_SHIFTED]
        if command == _QUIT:
            state[_ENDED] = 1
            break
        if command == _BLOCK_SIZE:
            state[_SIZE] = _number(data, state, -1)
            state[_DAMAGED] |= not 0 < state[_SIZE] <= _MOST_IN_BLOCK
        elif command == _SHIFT:
            state[_SHIFTED] = _number(data, state, 2)
            state[_DAMAGED] |= state[_SHIFTED] > 32
        elif command == _VERBATIM:
            for _ in range(min(_number(data, state, 5), len(data))):
                _number(data, state, 8)
        elif command > _VERBATIM:
            state[_DAMAGED] = 1
        else:
            recent, late = means[channel], shift * (version > 1)
            centre = _mean(recent.sum(), len(recent), version) >> late if len(recent) else 0
            line = np.zeros(past + size, np.int64)
            for i in range(past):  # loops compile much faster than assignments to slices
                line[i] = history[channel, i]
            _block(data, state, version, command, line, past, centre)
            if len(recent):
                for i in range(1, len(recent)):
                    recent[i - 1] = recent[i]
                recent[-1] = _mean(line[past:].sum(), size, version) << late
            for i in range(past):
                history[channel, i] = line[size + i]
            for i in range(size):
                out[0, done + i, channel], out[1, done + i, channel] = line[past + i], shift
            channel = (channel + 1) % channels
            done += size * (channel == 0)
    return done


def _mu_law_levels() -> NDArray:
    """(shifts, 129): the magnitudes that a block's values count through.

    Under a shift, those are the mu-law levels that 13-bit values with so many low zeros round to.
    """
    codes = np.arange(128)
    levels = ((((codes & 15) << 3) + 132) << (codes >> 4)) - 132
    lowest = levels - (4 << (codes >> 4))
    table = np.zeros((_MOST_SHIFT + 1, 129), np.int32)
    for shift, row in enumerate(table):
        ranks = np.searchsorted(lowest, range(0, 1 << 15, 8 << shift), "right") - 1
        kept = levels[np.unique(ranks)]
        row[: len(kept)] = kept
    return table


def shorten_blocks(path: Path, offset: int, name: str) -> Iterator[NDArray]:
    """Float32 (samples, channels) of the stream at ``offset``. ``name`` is for messages."""
    whole = np.asarray(np.memmap(path, np.uint8, "r"))[offset:]
    version, data = int(whole[4]) if len(whole) > 4 else 0, whole[5:]
    state = np.zeros(5, np.int64)
    header = [_number(data, state, -1) for _ in range(6)]
    kind, channels, state[_SIZE], order, kept, skipped = header
    sizes = (channels, _MOST_CHANNELS), (state[_SIZE], _MOST_IN_BLOCK)
    if state[_DAMAGED] or not all(0 < size <= most for size, most in sizes):
        raise InputError(f"{name}: the shorten stream is damaged or truncated")
    if version not in (1, 2) or kind not in (_MU_LAW, _MU_LAW_WITH_MINUS_ZERO, *_PCM):
        raise InputError(f"{name}: shorten version {version}, sample type {kind} is not supported")
    if max(order, kept, skipped) > _MOST_HISTORY:
        raise InputError(f"{name}: the shorten stream is damaged or truncated")
    for _ in range(skipped):
        _number(data, state, 7)
    history, means = (np.zeros((channels, size), np.int64) for size in (max(order, 3), kept))
    out, levels = np.zeros((2, _CHUNK + _MOST_IN_BLOCK, channels), np.int32), _mu_law_levels()
    while not state[_ENDED]:
        values, shifts = out[:, : _decode(data, state, version, history, means, out)]
        if state[_DAMAGED]:
            raise InputError(f"{name}: the shorten stream is damaged or truncated")
        if kind in _PCM:
            samples = values << shifts
        else:
            ranks = np.abs(values + (values < 0) * (kind == _MU_LAW_WITH_MINUS_ZERO))
            samples = np.sign(values) * levels[shifts.clip(max=_MOST_SHIFT), ranks.clip(0, 128)]
        yield samples.astype(np.float32) / 32768
