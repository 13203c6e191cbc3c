"""LLVM instructions on vectors of 16 floats, from which ``lanes`` and ``scaled`` are built.

In float32, ``exp`` and ``log1p`` are inlined polynomials, good to a few units in the last place; in
float64 they call the maths library.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

WIDTH = 16
_INT = ir.IntType(32)
# Chebyshev interpolants of (2^x - 1) / x on [-1/2, 1/2] and of log(1 + x) / x on [0, 1].
EXP2 = (0.693147188, 0.240226508, 0.0555035711, 0.00961808256, 0.00133908634, 0.000154531629)
_LOG1P = (
    0.999999966, -0.49999445, 0.333181217, -0.24835399, 0.190768807,
    -0.136022476, 0.0775160866, -0.0290740646, 0.00512610212,
)  # fmt: skip


def constant(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [value] * WIDTH)


def is_single(value: Any) -> bool:
    return isinstance(value.type.element, ir.FloatType)


def call(builder: Any, name: str, *args: Any) -> Any:
    kind = args[0].type
    symbol = f"llvm.{name}.v{WIDTH}f{32 if is_single(args[0]) else 64}"
    return call_named(builder, symbol, kind, *args)


def polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    """Estrin's scheme, whose chains of dependent steps are half as long as Horner's."""
    terms = [constant(x, coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        odd = terms[-1:] if len(terms) % 2 else []
        terms = [call(builder, "fmuladd", high, x, low) for low, high in pairs] + odd
        x = builder.fmul(x, x)
    return terms[0]


def where_greater(builder: Any, left: Any, right: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), yes, no)


def exp(builder: Any, x: Any) -> Any:
    if not is_single(x):
        return where_greater(
            builder, x, constant(x, -700.0), call(builder, "exp", x), constant(x, 0.0)
        )
    # Adding 1.5 * 2^23 rounds to an integer and leaves it in the low bits, from where a shift
    # moves it into the exponent.
    log2e, shifter = constant(x, 1 / math.log(2)), constant(x, 1.5 * 2**23)
    shifted = call(builder, "fmuladd", x, log2e, shifter)
    fraction = call(builder, "fmuladd", x, log2e, builder.fsub(shifter, shifted))
    mantissa = polynomial(builder, fraction, (1.0, *EXP2))
    integers = ir.VectorType(_INT, WIDTH)
    exponent = builder.shl(builder.bitcast(shifted, integers), ir.Constant(integers, [23] * WIDTH))
    result = builder.bitcast(builder.add(builder.bitcast(mantissa, integers), exponent), x.type)
    return where_greater(builder, x, constant(x, -60.0), result, constant(x, 0.0))


def log1p(builder: Any, x: Any) -> Any:
    if is_single(x):
        return builder.fmul(x, polynomial(builder, x, _LOG1P))
    return call(builder, "log", builder.fadd(x, constant(x, 1.0)))


def log_add(builder: Any, left: Any, right: Any) -> tuple[Any, Any]:
    high = where_greater(builder, left, right, left, right)
    low = where_greater(builder, right, left, left, right)
    ratio, one = exp(builder, builder.fsub(low, high)), constant(left, 1.0)
    share = builder.fdiv(where_greater(builder, right, left, one, ratio), builder.fadd(one, ratio))
    return builder.fadd(high, log1p(builder, ratio)), share


def splat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, WIDTH), None))


def shuffle(builder: Any, left: Any, right: Any, lanes: Sequence[int]) -> Any:
    numbers = ir.Constant(ir.VectorType(_INT, len(lanes)), list(lanes))
    return builder.shuffle_vector(left, right, numbers)


def greater(builder: Any, left: Any, right: Any) -> Any:
    return where_greater(builder, left, right, left, right)


def fold(builder: Any, x: Any, combine: Callable[[Any, Any, Any], Any]) -> Any:
    """All the lanes combined into one number, by halves."""
    for bit in (8, 4, 2, 1):
        x = combine(builder, x, shuffle(builder, x, x, [lane | bit for lane in range(WIDTH)]))
    return builder.extract_element(x, _INT(0))


def first_lanes(builder: Any, count: Any) -> Any:
    numbers = ir.Constant(ir.VectorType(_INT, WIDTH), list(range(WIDTH)))
    return builder.icmp_signed("<", numbers, splat(builder, builder.trunc(count, _INT)))


def call_named(builder: Any, symbol: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, symbol), args)


def masked(builder: Any, access: str, address: Any, count: Any, value: Any) -> Any:
    """A "load" over ``value``, or a "store" of it, that touches only the first ``count`` lanes."""
    symbol = f"llvm.masked.{access}.v{WIDTH}f{32 if is_single(value) else 64}.p0"
    place = (address, _INT(4), first_lanes(builder, count))
    if access == "load":
        return call_named(builder, symbol, value.type, *place, value)
    return call_named(builder, symbol, ir.VoidType(), value, *place)


def four_columns(builder: Any, rows: Sequence[Any], first: int) -> list[Any]:
    """Columns ``first:first + 4`` of the square whose rows are at these addresses."""
    quarter = ir.VectorType(rows[0].type.pointee.element, 4)
    places = (builder.bitcast(row, quarter.as_pointer()) for row in rows)
    parts = [builder.load(builder.gep(place, [_INT(first // 4)]), align=4) for place in places]

    def join(left: Any, right: Any) -> Any:
        return shuffle(builder, left, right, range(2 * left.type.count))

    values = [
        join(join(parts[i], parts[i + 4]), join(parts[i + 8], parts[i + 12])) for i in range(4)
    ]
    # Each round swaps one bit of the value's number with the same bit of the lane's.
    for bit in (1, 2):
        low = [WIDTH + lane - bit if lane & bit else lane for lane in range(WIDTH)]
        high = [WIDTH + lane if lane & bit else lane + bit for lane in range(WIDTH)]
        values = [
            shuffle(builder, values[i & ~bit], values[i | bit], high if i & bit else low)
            for i in range(4)
        ]
    return values
