import weakref

import pytest
import torch

from asrstruct.kernels.halving import in_pieces, interleaved


@pytest.mark.parametrize(("most", "pieces"), [(7, 1), (4, 2), (2, 4), (1, 7)])
def test_a_batch_is_cut_until_it_fits_and_keeps_its_order(most, pieces):
    alive = weakref.WeakSet()

    def compute(rows):
        assert not alive, "a failed attempt still holds its memory"
        alive.add(values := torch.arange(7)[rows].clone())
        if len(values) > most:
            raise torch.OutOfMemoryError
        return values.tolist()

    found = in_pieces(compute, 7)
    assert len(found) == pieces and interleaved(found) == [*range(7)]


@pytest.mark.parametrize(
    ("message", "attempts"),
    [("CUDA error: CUBLAS_STATUS_ALLOC_FAILED", 3), ("illegal memory access", 1)],
)
def test_what_halving_cannot_mend_is_raised(message, attempts):
    tried = []

    def compute(rows):
        tried.append(rows)
        raise RuntimeError(message)

    with pytest.raises(RuntimeError, match=message):
        in_pieces(compute, 4)
    assert len(tried) == attempts
