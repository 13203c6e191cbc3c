"""A Numba type for 16 floats that move together, so that vector code is not left to chance.

LLVM lowers it to whatever the processor has. In float32, ``exp`` and ``log1p`` are inlined
polynomials, good to a few units in the last place; in float64 they call the maths library.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

WIDTH = 16
# Counting references to array arguments would cost more than the arithmetic, so it is off, and a
# kernel cannot allocate.
kernel = njit(nogil=True, cache=True, _nrt=False)
_INT = ir.IntType(32)
# Chebyshev interpolants of (2^x - 1) / x on [-1/2, 1/2] and of log(1 + x) / x on [0, 1].
_EXP2 = (0.693147188, 0.240226508, 0.0555035711, 0.00961808256, 0.00133908634, 0.000154531629)
_LOG1P = (
    0.999999966, -0.49999445, 0.333181217, -0.24835399, 0.190768807,
    -0.136022476, 0.0775160866, -0.0290740646, 0.00512610212,
)  # fmt: skip


def aligned(size: int, dtype: np.dtype) -> NDArray:
    """An empty array in which no aligned run of lanes straddles a cache line."""
    raw = np.empty(size + WIDTH, dtype)
    first = -raw.ctypes.data % 64 // raw.itemsize
    return raw[first : first + size]


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


def _constant(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [value] * WIDTH)


def _is_single(value: Any) -> bool:
    return isinstance(value.type.element, ir.FloatType)


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = args[0].type
    symbol = f"llvm.{name}.v{WIDTH}f{32 if _is_single(args[0]) else 64}"
    signature = ir.FunctionType(kind, [kind] * len(args))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, symbol), args)


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    """Estrin's scheme, whose chains of dependent steps are half as long as Horner's."""
    terms = [_constant(x, coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        odd = terms[-1:] if len(terms) % 2 else []
        terms = [_call(builder, "fmuladd", high, x, low) for low, high in pairs] + odd
        x = builder.fmul(x, x)
    return terms[0]


def _where_greater(builder: Any, left: Any, right: Any, yes: Any, no: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), yes, no)


def _exp(builder: Any, x: Any) -> Any:
    if not _is_single(x):
        return _where_greater(
            builder, x, _constant(x, -700.0), _call(builder, "exp", x), _constant(x, 0.0)
        )
    # Adding 1.5 * 2^23 rounds to an integer and leaves it in the low bits, from where a shift
    # moves it into the exponent.
    log2e, shifter = _constant(x, 1 / math.log(2)), _constant(x, 1.5 * 2**23)
    shifted = _call(builder, "fmuladd", x, log2e, shifter)
    fraction = _call(builder, "fmuladd", x, log2e, builder.fsub(shifter, shifted))
    mantissa = _polynomial(builder, fraction, (1.0, *_EXP2))
    integers = ir.VectorType(_INT, WIDTH)
    exponent = builder.shl(builder.bitcast(shifted, integers), ir.Constant(integers, [23] * WIDTH))
    result = builder.bitcast(builder.add(builder.bitcast(mantissa, integers), exponent), x.type)
    return _where_greater(builder, x, _constant(x, -60.0), result, _constant(x, 0.0))


def _log1p(builder: Any, x: Any) -> Any:
    if _is_single(x):
        return builder.fmul(x, _polynomial(builder, x, _LOG1P))
    return _call(builder, "log", builder.fadd(x, _constant(x, 1.0)))


def _log_add(builder: Any, left: Any, right: Any) -> tuple[Any, Any]:
    high = _where_greater(builder, left, right, left, right)
    low = _where_greater(builder, right, left, left, right)
    ratio, one = _exp(builder, builder.fsub(low, high)), _constant(left, 1.0)
    share = builder.fdiv(_where_greater(builder, right, left, one, ratio), builder.fadd(one, ratio))
    return builder.fadd(high, _log1p(builder, ratio)), share


def _splat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, WIDTH), None))


def _shuffle(builder: Any, left: Any, right: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(_INT, WIDTH), list(lanes)))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(Lanes(array_type.dtype))
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _emit(build: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, args: build(builder, *args)


@intrinsic
def at(typing: Any, array: Any, index: Any) -> Any:
    """``array[index]`` of a contiguous array, without the test for a negative index."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.load(builder.gep(data, [args[1]]))

    return array.dtype(array, types.intp), build


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """``array[index : index + WIDTH]`` of a contiguous array, unchecked."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4)

    return Lanes(array.dtype)(array, types.intp), build


@intrinsic
def load_clipped(typing: Any, array: Any, index: Any) -> Any:
    """Like ``load``, but lanes past the end of the array are zero."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = _address(context, builder, array, *args)
        left = builder.sub(context.make_array(array)(context, builder, args[0]).nitems, args[1])
        vector = context.get_value_type(signature.return_type)
        spare = cgutils.alloca_once(builder, vector)
        short = builder.icmp_signed("<", left, left.type(WIDTH))
        with builder.if_then(short, likely=False):
            builder.store(ir.Constant(vector, None), spare)
            cgutils.raw_memcpy(builder, spare, source, left, array.dtype.bitwidth // 8)
        return builder.load(builder.select(short, spare, source), align=4)

    return Lanes(array.dtype)(array, types.intp), build


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """``array[index : index + WIDTH] = value`` for a contiguous array, unchecked."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=4)

    return types.void(array, types.intp, Lanes(array.dtype)), build


@intrinsic
def splat(typing: Any, value: Any, like: Any) -> Any:
    """A number in every lane, with the dtype of the array or lanes ``like``."""
    return Lanes(like.dtype)(like.dtype, like), _emit(lambda b, x, _: _splat(b, x))


@intrinsic
def convert(typing: Any, value: Any, like: Any) -> Any:
    """Lanes in the dtype of the array or lanes ``like``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if value.dtype == like.dtype:
            return args[0]
        change = builder.fpext if like.dtype == types.float64 else builder.fptrunc
        return change(args[0], context.get_value_type(signature.return_type))

    return Lanes(like.dtype)(value, like), build


@intrinsic
def where_greater(typing: Any, left: Any, right: Any, yes: Any, no: Any) -> Any:
    """``yes`` in the lanes where ``left > right``, else ``no``."""
    return yes(left, right, yes, no), _emit(_where_greater)


@intrinsic
def exp(typing: Any, value: Any) -> Any:
    """The exponential of values up to zero. NaN, which is -inf minus -inf, gives zero."""
    return value(value), _emit(_exp)


@intrinsic
def log(typing: Any, value: Any) -> Any:
    return value(value), _emit(lambda builder, x: _call(builder, "log", x))


@intrinsic
def flush(typing: Any, value: Any) -> Any:
    """Zero in place of values so small that products of them would be slow subnormals."""

    def build(builder: Any, x: Any) -> Any:
        least = _constant(x, 1e-30 if _is_single(x) else 1e-280)
        return _where_greater(builder, least, _call(builder, "fabs", x), _constant(x, 0.0), x)

    return value(value), _emit(build)


@intrinsic
def log_add(typing: Any, left: Any, right: Any) -> Any:
    """``log(exp(left) + exp(right))``, and the share of that sum that comes from ``right``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_tuple(builder, signature.return_type, _log_add(builder, *args))

    return types.UniTuple(left, 2)(left, right), build


@intrinsic
def transpose(typing: Any, source: Any, walk: Any, target: Any, target_walk: Any) -> Any:
    """Copy a square of ``WIDTH`` rows, transposed. A walk is (first index, step between rows)."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def rows(array_type: Any, array: Any, pair: Any) -> list[Any]:
            first, step = cgutils.unpack_tuple(builder, pair)
            indices = (builder.add(first, builder.mul(step, step.type(i))) for i in range(WIDTH))
            return [_address(context, builder, array_type, array, index) for index in indices]

        values = [builder.load(row, align=4) for row in rows(source, *args[:2])]
        # Each round swaps one bit of the row's number with the same bit of the lane's.
        for bit in (1, 2, 4, 8):
            low = [WIDTH + lane - bit if lane & bit else lane for lane in range(WIDTH)]
            high = [WIDTH + lane if lane & bit else lane + bit for lane in range(WIDTH)]
            values = [
                _shuffle(builder, values[i & ~bit], values[i | bit], high if i & bit else low)
                for i in range(WIDTH)
            ]
        for value, row in zip(values, rows(target, *args[2:]), strict=True):
            builder.store(value, row, align=4)

    pair = types.UniTuple(types.intp, 2)
    return types.void(source, pair, target, pair), build


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        return left(left, right), _emit(
            lambda builder, x, y: getattr(builder, instruction)(x, y, flags=("contract",))
        )

    @overload(operation)
    def _(left, right):  # type: ignore[no-untyped-def]
        if isinstance(left, Lanes) and left == right:
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
