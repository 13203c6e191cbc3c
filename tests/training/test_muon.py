import pytest
import torch

from asrstruct.training.muon import Muon, orthogonalised


@pytest.mark.parametrize("shape", [(2, 6, 20), (1, 20, 6)])
def test_the_singular_vectors_stay_and_the_values_come_near_one(shape):
    torch.manual_seed(0)
    left, _, right = torch.linalg.svd(torch.randn(shape), full_matrices=False)
    found = left.mT @ orthogonalised(left * torch.logspace(3, 1.2, 6) @ right) @ right.mT
    values = found.diagonal(dim1=1, dim2=2)
    torch.testing.assert_close(found, values.diag_embed(), atol=1e-3, rtol=0)
    assert ((values > 0.65) & (values < 1.25)).all()


def test_other_parameters_move_as_under_adamw():
    torch.manual_seed(0)
    start = torch.randn(3, 4)
    ours, theirs = (start.clone().requires_grad_() for _ in range(2))
    steps = (
        Muon([], [ours], 0.1, 0.2),
        torch.optim.AdamW([theirs], 0.1, (0.9, 0.98), weight_decay=0.2),
    )
    for _ in range(5):
        ours.grad = theirs.grad = torch.randn(3, 4)
        for optimizer in steps:
            optimizer.step()
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-4)
