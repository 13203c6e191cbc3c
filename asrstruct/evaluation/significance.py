"""Whether two systems' errors differ by more than chance."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np

LEAST_P = 1e-10  # smaller ones are lost in rounding


def sign_flip_p(differences: Iterable[int]) -> float:
    """The exact two-sided p of a paired permutation test on each unit's difference in errors.

    If the systems are alike, each difference is as likely to have the other sign. The sum of the
    positive ones is then a convolution, which is taken by Fourier transform.
    """
    signed = [difference for difference in differences if difference]
    sizes = Counter(map(abs, signed))
    total = sum(map(abs, signed))
    if not total:
        return 1.0
    length = 1 << total.bit_length()
    angles = 2 * np.pi * np.fft.rfftfreq(length)
    spectrum = np.exp(-0.5j * total * angles)
    for size, count in sizes.items():
        spectrum *= np.cos(size * angles / 2) ** count
    chances = np.fft.irfft(spectrum, length)
    tail = chances[: (total - abs(sum(signed))) // 2 + 1].sum()
    return float(np.clip(2 * tail, LEAST_P, 1))
