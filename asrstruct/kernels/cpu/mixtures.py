"""Gaussian mixtures of unequal sizes, of which only those that are asked for are evaluated.

Pdf ``p`` owns the rows ``starts[p]:starts[p + 1]`` of ``coefficients`` (gaussians, size). The
product of a row with one of ``frames`` (frames, size) is that Gaussian's weighted log-density.
"""

from __future__ import annotations

import numpy as np
from numba import njit
from numpy.typing import NDArray

from asrstruct.kernels.cpu.lanes import at, kernel, load, log_add, splat, store
from asrstruct.kernels.cpu.pool import run_split
from asrstruct.kernels.cpu.vector_ir import WIDTH

_BLOCKS = 4  # of frames that stay in the first cache while all the Gaussians go by
_LEAST_SHARE = 1e-5


@kernel
def fill_block(frames: NDArray, first: int, block: NDArray) -> None:
    """``block`` (size, WIDTH) gets the frames from ``first`` on; the last one repeats."""
    for lane in range(WIDTH):
        frame = min(first + lane, len(frames) - 1)
        for value in range(frames.shape[1]):
            block[value, lane] = frames[frame, value]


@kernel
def score_block(
    coefficients: NDArray, first: int, last: int, block: NDArray, out: NDArray, place: int
) -> None:
    """Row ``place`` of ``out`` gets the block's log-likelihoods under Gaussians ``first:last``."""
    size, total = coefficients.shape[1], splat(-1e30, block)
    for gaussian in range(first, last, 4):
        i, j = gaussian * size, min(gaussian + 1, last - 1) * size
        k, m = min(gaussian + 2, last - 1) * size, min(gaussian + 3, last - 1) * size
        a = b = c = d = splat(0.0, block)
        for value in range(size):
            x = load(block, value * WIDTH)
            a = a + x * splat(at(coefficients, i + value), x)
            b = b + x * splat(at(coefficients, j + value), x)
            c = c + x * splat(at(coefficients, k + value), x)
            d = d + x * splat(at(coefficients, m + value), x)
        if gaussian + 1 < last:
            a = log_add(a, b)[0]
        if gaussian + 3 < last:
            c = log_add(c, d)[0]
        if gaussian + 2 < last:
            a = log_add(a, c)[0]
        total = a if gaussian == first else log_add(total, a)[0]
    store(out, place * WIDTH, total)


@njit(nogil=True, cache=True)
def _emissions(
    starts: NDArray, coefficients: NDArray, frames: NDArray, out: NDArray, first: int, last: int
) -> None:
    blocks = np.empty((_BLOCKS, frames.shape[1], WIDTH), np.float32)
    scores = np.empty((_BLOCKS, len(starts) - 1, WIDTH), np.float32)
    for begin in range(first, last, _BLOCKS):
        count = min(_BLOCKS, last - begin)
        for n in range(count):
            fill_block(frames, (begin + n) * WIDTH, blocks[n])
        for pdf in range(len(starts) - 1):
            for n in range(count):
                score_block(coefficients, starts[pdf], starts[pdf + 1], blocks[n], scores[n], pdf)
        for frame in range(begin * WIDTH, min((begin + count) * WIDTH, len(frames))):
            block, lane = scores[frame // WIDTH - begin], frame % WIDTH
            for pdf in range(len(starts) - 1):
                out[frame, pdf] = block[pdf, lane]


def emissions(starts: NDArray, coefficients: NDArray, frames: NDArray) -> NDArray:
    """(frames, pdfs): every log-likelihood."""
    out = np.empty((len(frames), len(starts) - 1), np.float32)
    run_split(
        lambda first, last: _emissions(starts, coefficients, frames, out, first, last),
        np.ones(-(-len(frames) // WIDTH)),
    )
    return out


@njit(nogil=True, cache=True, fastmath=True)
def _shares(coefficients: NDArray, first: int, last: int, frame: NDArray, out: NDArray) -> None:
    peak, total = np.float32(-1e30), np.float32(0.0)
    for gaussian in range(first, last):
        score, row = np.float32(0.0), coefficients[gaussian]
        for value in range(len(frame)):
            score += row[value] * frame[value]
        out[gaussian - first], peak = score, max(peak, score)
    for n in range(last - first):
        out[n] = np.exp(out[n] - peak) if out[n] - peak > -14 else 0.0
        total += out[n]
    for n in range(last - first):
        out[n] /= total


@njit(nogil=True, cache=True, fastmath=True)
def accumulate(
    starts: NDArray,
    coefficients: NDArray,
    frames: NDArray,
    occupied: tuple[NDArray, NDArray, NDArray],
    sums: NDArray,
) -> None:
    """Add each Gaussian's share of the frames to its row of ``sums`` (gaussians, size).

    ``occupied`` lists (frame, pdf, posterior).
    """
    times, pdfs, posteriors = occupied
    shares = np.empty(np.diff(starts).max(), np.float32)
    for n in range(len(times)):
        first, last, frame = starts[pdfs[n]], starts[pdfs[n] + 1], frames[times[n]]
        _shares(coefficients, first, last, frame, shares)
        for gaussian in range(first, last):
            weight, row = np.float64(shares[gaussian - first]) * posteriors[n], sums[gaussian]
            if weight > _LEAST_SHARE:
                for value in range(len(frame)):
                    row[value] += weight * frame[value]


@njit(nogil=True, cache=True, fastmath=True)
def mean_coefficients(
    starts: NDArray,
    coefficients: NDArray,
    frames: NDArray,
    occupied: tuple[NDArray, NDArray, NDArray],
) -> NDArray:
    """(frames, size): for each frame, the Gaussians' rows weighted by their shares of it."""
    times, pdfs, posteriors = occupied
    shares, out = np.empty(np.diff(starts).max(), np.float32), np.zeros_like(frames)
    for n in range(len(times)):
        first, last, mean = starts[pdfs[n]], starts[pdfs[n] + 1], out[times[n]]
        _shares(coefficients, first, last, frames[times[n]], shares)
        for gaussian in range(first, last):
            weight = np.float32(shares[gaussian - first] * posteriors[n])
            for value in range(len(mean)):
                mean[value] += weight * coefficients[gaussian, value]
    return out
