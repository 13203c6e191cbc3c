"""A Numba type for 16 floats that move together, so that vector code is not left to chance.

LLVM lowers it to whatever the processor has.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

from asrstruct.kernels.cpu import vector_ir
from asrstruct.kernels.cpu.uncounted import uncounted_jit
from asrstruct.kernels.cpu.vector_ir import WIDTH

# Counting references to array arguments would cost more than the arithmetic, so it is off, and a
# kernel cannot allocate.
kernel = uncounted_jit(nogil=True, cache=True)
# Code that only kernels call needs no entry points of its own, which take long to compile.
subroutine = uncounted_jit(no_cpython_wrapper=True, no_cfunc_wrapper=True)
# The same, compiled into each caller, where constant arguments remove the branches on them.
inlined = uncounted_jit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)

# The first index, and the step.
Walk = tuple[int, int]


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
def load_first(typing: Any, array: Any, index: Any, count: Any, fill: Any) -> Any:
    """Like ``load``, but only ``count`` lanes are read, and the rest are those of ``fill``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = _address(context, builder, array, *args[:2])
        result = cgutils.alloca_once(builder, args[3].type)
        whole = builder.icmp_signed(">=", args[2], args[2].type(WIDTH))
        with builder.if_else(whole, likely=True) as (all_lanes, some_lanes):
            with all_lanes:
                builder.store(builder.load(source, align=4), result)
            with some_lanes:
                builder.store(vector_ir.masked(builder, "load", source, *args[2:]), result)
        return builder.load(result)

    return fill(array, types.intp, types.intp, Lanes(array.dtype)), build


@intrinsic
def store_first(typing: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """Like ``store``, but only ``count`` lanes are written."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = _address(context, builder, array, *args[:2])
        whole = builder.icmp_signed(">=", args[2], args[2].type(WIDTH))
        with builder.if_else(whole, likely=True) as (all_lanes, some_lanes):
            with all_lanes:
                builder.store(args[3], target, align=4)
            with some_lanes:
                vector_ir.masked(builder, "store", target, *args[2:])

    return types.void(array, types.intp, types.intp, Lanes(array.dtype)), build


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring ``array[index]`` into the cache. The index may lie outside the array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        read_data_soon = [cgutils.int32_t(flag) for flag in (0, 3, 1)]
        vector_ir.call_named(builder, "llvm.prefetch.p0", ir.VoidType(), place, *read_data_soon)

    return types.void(array, types.intp), build


@intrinsic
def splat(typing: Any, value: Any, like: Any) -> Any:
    """A number in every lane, with the dtype of the array or lanes ``like``."""
    return Lanes(like.dtype)(like.dtype, like), _emit(lambda b, x, _: vector_ir.splat(b, x))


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
    return yes(left, right, yes, no), _emit(vector_ir.where_greater)


@intrinsic
def where_first(typing: Any, count: Any, yes: Any, no: Any) -> Any:
    """``yes`` in the first ``count`` lanes, else ``no``."""
    return yes(types.intp, yes, no), _emit(
        lambda builder, count, *both: builder.select(vector_ir.first_lanes(builder, count), *both)
    )


@intrinsic
def greater(typing: Any, left: Any, right: Any) -> Any:
    """The greater value in each lane; ``right`` if either is NaN."""
    return left(left, right), _emit(vector_ir.greater)


@intrinsic
def greatest_lane(typing: Any, value: Any) -> Any:
    return value.dtype(value), _emit(
        lambda builder, x: vector_ir.fold(builder, x, vector_ir.greater)
    )


@intrinsic
def sum_of_lanes(typing: Any, value: Any) -> Any:
    return value.dtype(value), _emit(
        lambda builder, x: vector_ir.fold(builder, x, ir.IRBuilder.fadd)
    )


@intrinsic
def exp(typing: Any, value: Any) -> Any:
    """The exponential of values up to zero. NaN, which is -inf minus -inf, gives zero."""
    return value(value), _emit(vector_ir.exp)


@intrinsic
def log(typing: Any, value: Any) -> Any:
    return value(value), _emit(lambda builder, x: vector_ir.call(builder, "log", x))


@intrinsic
def flush(typing: Any, value: Any) -> Any:
    """Zero in place of values so small that products of them would be slow subnormals."""

    def build(builder: Any, x: Any) -> Any:
        least = vector_ir.constant(x, 1e-30 if vector_ir.is_single(x) else 1e-280)
        return vector_ir.where_greater(
            builder, least, vector_ir.call(builder, "fabs", x), vector_ir.constant(x, 0.0), x
        )

    return value(value), _emit(build)


@intrinsic
def log_add(typing: Any, left: Any, right: Any) -> Any:
    """``log(exp(left) + exp(right))``, and the share of that sum that comes from ``right``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_tuple(builder, signature.return_type, vector_ir.log_add(builder, *args))

    return types.UniTuple(left, 2)(left, right), build


@intrinsic
def transpose(typing: Any, source: Any, walk: Any, target: Any, target_walk: Any) -> Any:
    """Copy a square of ``WIDTH`` rows, transposed. A walk is (first index, step between rows)."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def rows(array_type: Any, array: Any, pair: Any) -> list[Any]:
            first, step = cgutils.unpack_tuple(builder, pair)
            indices = (builder.add(first, builder.mul(step, step.type(i))) for i in range(WIDTH))
            return [_address(context, builder, array_type, array, index) for index in indices]

        sources, targets = rows(source, *args[:2]), rows(target, *args[2:])
        # Four columns at a time, so that no value has to leave its register.
        for first in range(0, WIDTH, 4):
            columns = vector_ir.four_columns(builder, sources, first)
            for column, row in zip(columns, targets[first:], strict=False):
                builder.store(column, row, align=4)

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
