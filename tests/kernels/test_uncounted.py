import numpy as np
import pytest
from numba import njit
from numba.core.cpu import CPUTargetOptions

from asrstruct.kernels.cpu import lanes, subsets
from asrstruct.kernels.cpu.uncounted import uncounted_jit


def ends(values):
    return values[0] + values[-1]


def counts_references(function):
    (compiled,) = function.overloads.values()
    return compiled.target_context.enable_nrt


def test_the_installed_numba_counts_no_references():
    function = uncounted_jit(nogil=True)(ends)
    assert function(np.arange(2.0, 6.0)) == 7
    assert not counts_references(function)
    for decorator in (lanes.kernel, subsets.kernel, subsets.helper, lanes.subroutine):
        assert decorator(ends).targetoptions["_nrt"] is False


def test_a_numba_without_the_option_still_compiles(monkeypatch):
    values = np.arange(2.0, 6.0)
    # Numba's first compilation loads modules that may use the option themselves.
    njit(ends)(values)
    for base in CPUTargetOptions.__mro__:
        if "_nrt" in vars(base):
            monkeypatch.delattr(base, "_nrt")
    with pytest.raises(KeyError, match="_nrt"):
        njit(_nrt=False)(ends)(values)
    function = uncounted_jit(nogil=True)(ends)
    assert function(values) == 7
    assert counts_references(function)
    assert function.targetoptions["nogil"]
