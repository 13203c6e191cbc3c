"""Numba bodies for the CPU. Each agrees with its twin in ``plain``."""
