import torch
from toys import random_gmm

from asrstruct.acoustic.gmm.offsets import GmmShift, Shifted


def test_a_shift_starts_at_its_gmm_and_has_the_right_gradient():
    model, features = random_gmm().double(), torch.randn(1, 4, 3).double()
    shifted = Shifted(model, GmmShift(model, 0.5, 0.2))
    torch.testing.assert_close(shifted(features, None), model(features, None))

    def emit(own, shared):
        offsets = {"shift.own": own, "shift.shared": shared}
        return torch.func.functional_call(shifted, offsets, (features, None))

    start = [torch.randn_like(x, requires_grad=True) for x in shifted.shift.parameters()]
    assert torch.autograd.gradcheck(emit, start)
