from typing import Any

from numba.extending import intrinsic

from asrstruct.kernels.cpu.scaled import _Format
from asrstruct.kernels.cpu.vector_ir import constant, is_single, where_greater


def _to_float(builder: Any, mantissa: Any, exponent: Any) -> Any:
    layout, highest = _Format.of(mantissa), constant(mantissa, 60.0)
    capped = where_greater(builder, exponent, highest, highest, exponent)
    shifted = builder.fadd(capped, constant(mantissa, layout.shifter))
    bits = builder.shl(builder.bitcast(shifted, layout.integers), layout.constant(layout.digits))
    least = constant(mantissa, -80.0 if is_single(mantissa) else -900.0)
    power = builder.bitcast(bits, mantissa.type)
    return builder.fmul(
        mantissa, where_greater(builder, exponent, least, power, constant(least, 0.0))
    )


@intrinsic
def to_float(typing: Any, mantissa: Any, exponent: Any) -> Any:
    """A probability as a plain float, or zero where that would be near the subnormals."""
    return mantissa(mantissa, exponent), lambda _, builder, __, args: _to_float(builder, *args)
