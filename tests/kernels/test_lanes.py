import numpy as np
from numba import njit

from asrstruct.kernels.cpu.lanes import WIDTH, load, load_clipped, log_add, splat, store
from asrstruct.kernels.cpu.scaled import times_exp


@njit
def add_all(left, right):
    sums, shares = np.empty_like(left), np.empty_like(left)
    for index in range(0, len(left), WIDTH):
        total, share = log_add(load(left, index), load(right, index))
        store(sums, index, total)
        store(shares, index, share)
    return sums, shares


def test_the_polynomials_are_as_good_as_float32():
    right = np.linspace(-100, 100, 1 << 16, dtype=np.float32)
    right[:3] = -np.inf, -3e38, -1e9
    sums, shares = add_all(np.zeros_like(right), right)
    exact = np.logaddexp(0, right.astype(float))
    np.testing.assert_allclose(sums, exact, rtol=3e-7, atol=1e-7)
    np.testing.assert_allclose(shares, np.exp(right - exact), rtol=5e-6, atol=1e-25)


def test_nothing_plus_nothing_is_nothing():
    nothing = np.full(WIDTH, -np.inf, np.float32)
    sums, shares = add_all(nothing, nothing)
    assert (sums == -np.inf).all()
    assert not shares.any()


def test_a_clipped_load_stops_at_the_end():
    out = np.ones(WIDTH)
    njit(lambda values, out: store(out, 0, load_clipped(values, 2)))(np.arange(40.0)[:5], out)
    assert out.tolist() == [2, 3, 4] + [0] * (WIDTH - 3)


@njit
def scale_all(values, exponents):
    out = np.empty_like(values)
    for index in range(0, len(values), WIDTH):
        value, exponent = load(values, index), load(exponents, index)
        store(out, index, times_exp(value, splat(1.5, out), exponent, splat(-3e6, out)))
    return out


def test_large_parts_cancel_before_an_exponential_is_rounded():
    values = np.linspace(-2e6, 5e5, 1 << 16, dtype=np.float32)
    bits = values.astype(float) * np.float32(1 / np.log(2))
    exponents = -3e6 - bits.round()
    exact = 1.5 * np.exp2(bits - bits.round())
    values[:3], exact[:3] = (-np.inf, -3e38, np.nan), (0, 0, np.nan)
    np.testing.assert_allclose(scale_all(values, exponents.astype(np.float32)), exact, rtol=3e-7)
