"""Structured discriminative speech recognition."""

from asrstruct.io.compiler_cache import find_room_for_kernels as _find_room_for_kernels

__version__ = "0.1.0"

_find_room_for_kernels()
