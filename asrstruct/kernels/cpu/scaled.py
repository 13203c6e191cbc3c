"""Lanes of probabilities held as ``mantissa * 2 ** exponent``.

The exponent is a float that holds a whole number, or -inf for zero, so the range is that of the
log domain. But a sum takes a dozen plain instructions, and neither an exp nor a log. Mantissas
drift from 1 as they are added and multiplied; ``normalise`` them before they pass 2 ** 60.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from asrstruct.kernels.cpu.vector_ir import (
    EXP2,
    WIDTH,
    call,
    constant,
    greater,
    is_single,
    log1p,
    polynomial,
    where_greater,
)

# The closest polynomial of degree 5 to 2^x on [-1/2, 1/2] that is exact at zero: within 1e-7 of it.
_SHORT_EXP2 = (1.0, 0.693147004, 0.240222424, 0.0555073358, 0.00967151299, 0.00132647273)


class _Format(NamedTuple):
    """A float's layout. ``shifter + n`` has the biased exponent of 2 ** n in its low bits."""

    integers: Any
    digits: int
    bias: int

    @classmethod
    def of(cls, value: Any) -> _Format:
        bits, digits, bias = (32, 23, 127) if is_single(value) else (64, 52, 1023)
        return cls(ir.VectorType(ir.IntType(bits), WIDTH), digits, bias)

    @property
    def shifter(self) -> float:
        return 2.0**self.digits + self.bias

    def constant(self, value: int) -> Any:
        return ir.Constant(self.integers, [value] * WIDTH)


def _from_log(builder: Any, x: Any) -> tuple[Any, Any]:
    log2e, one = constant(x, 1 / math.log(2)), constant(x, 1.0)
    exponent = call(builder, "rint", builder.fmul(x, log2e))
    fraction = call(builder, "fmuladd", x, log2e, builder.fneg(exponent))
    # Beyond the float's whole numbers, and at -inf, the fraction means nothing.
    size = call(builder, "fabs", fraction)
    fraction = where_greater(builder, one, size, fraction, constant(x, 0.0))
    if is_single(x):
        return polynomial(builder, fraction, (1.0, *EXP2)), exponent
    return call(builder, "exp2", fraction), exponent


def _normalise(builder: Any, mantissa: Any, exponent: Any) -> tuple[Any, Any]:
    layout = _Format.of(mantissa)
    bits = builder.bitcast(mantissa, layout.integers)
    shifted = builder.or_(
        builder.lshr(bits, layout.constant(layout.digits)),
        layout.constant((layout.bias + layout.digits) << layout.digits),
    )
    carry = builder.fsub(
        builder.bitcast(shifted, mantissa.type), constant(mantissa, layout.shifter)
    )
    digits = builder.and_(bits, layout.constant((1 << layout.digits) - 1))
    one_to_two = builder.or_(digits, layout.constant(layout.bias << layout.digits))
    return builder.bitcast(one_to_two, mantissa.type), builder.fadd(exponent, carry)


def _to_log(builder: Any, mantissa: Any, exponent: Any) -> Any:
    mantissa, exponent = _normalise(builder, mantissa, exponent)
    small = log1p(builder, builder.fsub(mantissa, constant(mantissa, 1.0)))
    return call(builder, "fmuladd", exponent, constant(exponent, math.log(2)), small)


def _add(builder: Any, left: Any, left_power: Any, right: Any, right_power: Any) -> tuple[Any, ...]:
    layout = _Format.of(left)
    difference = builder.fsub(left_power, right_power)
    shifted = builder.fsub(constant(left, layout.shifter), call(builder, "fabs", difference))
    least = constant(left, 2.0**layout.digits)
    shifted = builder.bitcast(
        where_greater(builder, shifted, least, shifted, least), layout.integers
    )
    factor = builder.bitcast(builder.shl(shifted, layout.constant(layout.digits)), left.type)
    right_leads = builder.icmp_signed(
        "<", builder.bitcast(difference, layout.integers), layout.constant(0)
    )
    high, low = builder.select(right_leads, right, left), builder.select(right_leads, left, right)
    total = call(builder, "fmuladd", low, factor, high)
    part = builder.select(right_leads, right, builder.fmul(right, factor))
    power = where_greater(builder, left_power, right_power, left_power, right_power)
    return total, power, builder.fdiv(part, total)


def _power(builder: Any, shifted: Any) -> tuple[Any, Any]:
    """From ``shifter + n``, 2 ** n or zero, and the same sum with n no lower than that of zero."""
    layout = _Format.of(shifted)
    shifted = greater(builder, shifted, constant(shifted, 2.0**layout.digits))
    bits = builder.shl(builder.bitcast(shifted, layout.integers), layout.constant(layout.digits))
    return builder.bitcast(bits, shifted.type), shifted


def _times_exp(builder: Any, x: Any, mantissa: Any, exponent: Any, reference: Any) -> Any:
    log2e = constant(x, 1 / math.log(2))
    whole = builder.fadd(exponent, builder.fsub(constant(x, _Format.of(x).shifter), reference))
    factor, shifted = _power(builder, call(builder, "fma", x, log2e, whole))
    fraction = call(builder, "fma", x, log2e, builder.fsub(whole, shifted))
    fraction = greater(builder, constant(x, -1.0), fraction)
    if is_single(x):
        small = polynomial(builder, fraction, _SHORT_EXP2)
    else:
        small = call(builder, "exp2", fraction)
    return builder.fmul(small, builder.fmul(factor, mantissa), flags=("contract",))


def _tuple_of(function: Any) -> Any:
    return lambda context, builder, signature, args: context.make_tuple(
        builder, signature.return_type, function(builder, *args)
    )


@intrinsic
def from_log(typing: Any, value: Any) -> Any:
    """The (mantissa, exponent) of ``exp(value)``."""
    return types.UniTuple(value, 2)(value), _tuple_of(_from_log)


@intrinsic
def to_log(typing: Any, mantissa: Any, exponent: Any) -> Any:
    return mantissa(mantissa, exponent), lambda _, builder, __, args: _to_log(builder, *args)


@intrinsic
def normalise(typing: Any, mantissa: Any, exponent: Any) -> Any:
    """The same number, with a mantissa from 1 to 2."""
    return types.UniTuple(mantissa, 2)(mantissa, exponent), _tuple_of(_normalise)


@intrinsic
def add(typing: Any, left: Any, left_power: Any, right: Any, right_power: Any) -> Any:
    """The sum's mantissa and exponent, and the share of it that comes from ``right``."""
    return types.UniTuple(left, 3)(left, left_power, right, right_power), _tuple_of(_add)


@intrinsic
def nearest_whole(typing: Any, value: Any) -> Any:
    return value(value), lambda _, builder, __, args: call(builder, "rint", *args)


@intrinsic
def power_of_two(typing: Any, exponent: Any) -> Any:
    """``2 ** exponent`` for whole numbers; zero where that underflows, and for NaN."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        shifter = constant(args[0], _Format.of(args[0]).shifter)
        return _power(builder, builder.fadd(args[0], shifter))[0]

    return exponent(exponent), build


@intrinsic
def times_exp(typing: Any, value: Any, mantissa: Any, exponent: Any, reference: Any) -> Any:
    """``exp(value) * mantissa * 2 ** (exponent - reference)``, as a plain number.

    Nothing is rounded before the large parts cancel, if the exponents are smaller than 2 ** 22 in
    size, or 2 ** 51 in float64. ``value`` and ``exponent`` may also be anything lower, down to
    -inf. NaN is passed on.
    """
    signature = value(value, mantissa, exponent, reference)
    return signature, lambda _, builder, __, args: _times_exp(builder, *args)
