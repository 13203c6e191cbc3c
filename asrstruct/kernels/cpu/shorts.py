"""A Numba type for 16 int16 values that move together. Loads and stores are unchecked."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 16
_VECTOR = ir.VectorType(ir.IntType(16), WIDTH)


class Shorts(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Shorts")


@register_model(Shorts)
class _ShortsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, shorts: Shorts) -> None:
        super().__init__(manager, shorts, _VECTOR)


_SHORTS = Shorts()


def _emit(build: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, args: build(builder, *args)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _shuffle(builder: Any, left: Any, right: Any, picks: Iterable[int]) -> Any:
    order = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), list(picks))
    return builder.shuffle_vector(left, right, order)


def _lesser(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.icmp_signed("<", left, right), left, right)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=2)

    return _SHORTS(array, types.intp), build


@intrinsic
def store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=2)

    return types.none(array, types.intp, _SHORTS), build


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring ``array[index]`` into the cache. Any index is harmless."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, *map(cgutils.int32_t, (0, 3, 1))])

    return types.none(array, types.intp), build


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """``value`` in every lane."""

    def build(builder: Any, value: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
        return _shuffle(builder, first, first, [0] * WIDTH)

    return _SHORTS(types.int16), _emit(build)


@intrinsic
def plus(typing: Any, left: Any, right: Any) -> Any:
    return _SHORTS(_SHORTS, _SHORTS), _emit(lambda builder, *args: builder.add(*args))


@intrinsic
def lesser(typing: Any, left: Any, right: Any) -> Any:
    return _SHORTS(_SHORTS, _SHORTS), _emit(_lesser)


@intrinsic
def equal(typing: Any, left: Any, right: Any) -> Any:
    """-1 in the lanes that are equal, and 0 in the others."""

    def build(builder: Any, left: Any, right: Any) -> Any:
        return builder.sext(builder.icmp_signed("==", left, right), _VECTOR)

    return _SHORTS(_SHORTS, _SHORTS), _emit(build)


@intrinsic
def below(typing: Any, left: Any, right: Any) -> Any:
    """An integer with a bit for each lane in which ``left`` is less."""

    def build(builder: Any, left: Any, right: Any) -> Any:
        bits = builder.bitcast(builder.icmp_signed("<", left, right), ir.IntType(WIDTH))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(_SHORTS, _SHORTS), _emit(build)


@intrinsic
def shifted(typing: Any, earlier: Any, values: Any) -> Any:
    """The last lane of ``earlier``, and then all but the last of ``values``."""
    picks = range(WIDTH - 1, 2 * WIDTH - 1)
    return _SHORTS(_SHORTS, _SHORTS), _emit(lambda builder, a, b: _shuffle(builder, a, b, picks))


@intrinsic
def running_least(typing: Any, earlier: Any, values: Any) -> Any:
    """The cumulative minimum of ``values``, starting from the last lane of ``earlier``."""

    def build(builder: Any, earlier: Any, values: Any) -> Any:
        for span in (1, 2, 4, 8):
            picks = [lane // span * span - 1 if lane & span else lane for lane in range(WIDTH)]
            values = _lesser(builder, values, _shuffle(builder, values, values, picks))
        return _lesser(builder, values, _shuffle(builder, earlier, earlier, [WIDTH - 1] * WIDTH))

    return _SHORTS(_SHORTS, _SHORTS), _emit(build)


@intrinsic
def turn_tile(
    typing: Any, source: Any, first: Any, stride: Any, target: Any, start: Any, step: Any
) -> Any:
    """Write minus the transpose of 16 rows of ``source`` as 16 rows of ``target``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def rows(array_type: Any, array: Any, first: Any, stride: Any) -> list[Any]:
            places = [builder.add(first, builder.mul(stride, stride.type(n))) for n in range(WIDTH)]
            return [_address(context, builder, array_type, array, place) for place in places]

        tile = [builder.load(row, align=2) for row in rows(source, *args[:3])]
        for _ in range(4):
            tile = [
                _shuffle(
                    builder,
                    tile[n],
                    tile[n + 8],
                    [half + i // 2 + i % 2 * WIDTH for i in range(WIDTH)],
                )
                for n in range(8)
                for half in (0, 8)
            ]
        for values, row in zip(tile, rows(target, *args[3:]), strict=True):
            builder.store(builder.sub(_VECTOR(None), values), row, align=2)

    return types.none(source, types.intp, types.intp, target, types.intp, types.intp), build
