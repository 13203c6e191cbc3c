"""Triton's and cuDNN's kernels on the stand-in.

Each function of a Triton body runs twice. Its own host code runs first, with launches that are
checked and counted and compute nothing. Then the Numba body gives the values. The same holds for
its backward pass. A kernel is covered as soon as it has a module in both ``plain`` and ``cuda``.
"""

import functools
import pkgutil
import sys
import types
from importlib import import_module

import torch
from stand_in.counts import count
from stand_in.memory import by_host, mapped, tensors_in
from stand_in.rules import DeviceFault


def _launch(kernel, *arguments, grid, warmup, **options):
    current = torch.device("cuda", torch.cuda.current_device())
    for tensor in tensors_in((arguments, options)):
        if tensor.device != current:
            raise DeviceFault(f"{kernel} runs on {current}, and got a tensor on {tensor.device}")
    count("launches")


class _DropsGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor):
        return tensor.view_as(tensor)

    @staticmethod
    def backward(ctx, seed):
        return None


class _SeedsBoth(torch.autograd.Function):
    @staticmethod
    def forward(ctx, value, rehearsed):
        return value.detach()

    @staticmethod
    def backward(ctx, seed):
        return seed, seed


def _twice(triton_function, numba_function):
    @functools.wraps(triton_function)
    def run(*arguments, **options):
        cut = mapped(lambda x: _DropsGradient.apply(x) if x.requires_grad else x, arguments)
        rehearsed = iter(tensors_in(triton_function(*cut, **options)))

        def joined(value):
            twin = next(rehearsed)
            if (twin.shape, twin.dtype) != (value.shape, value.dtype):
                raise DeviceFault(f"the bodies of {run.__name__} differ in a shape or a dtype")
            if not twin.is_cuda:
                return value.cpu()
            if not value.requires_grad:
                return value
            return _SeedsBoth.apply(value, twin) if twin.requires_grad else value.detach()

        device = next(x.device for x in tensors_in(arguments) if x.is_cuda)
        return mapped(joined, by_host(numba_function, device, *arguments, **options))

    return run


def _modules(kind):
    return {
        m.name for m in pkgutil.iter_modules(import_module(f"asrstruct.kernels.{kind}").__path__)
    }


def replace_triton():
    from triton.runtime.jit import JITFunction

    from asrstruct.kernels import dispatch

    JITFunction.run = _launch
    assert callable(dispatch.check)
    dispatch.check = lambda *_: None  # The self-check would compare Numba with the plain body.
    names = _modules("plain") & _modules("cuda") & _modules("cpu")
    bodies = {name: import_module(f"asrstruct.kernels.cuda.{name}") for name in names}
    for name, triton_body in bodies.items():
        numba_body = import_module(f"asrstruct.kernels.cpu.{name}")
        copy = sys.modules[triton_body.__name__] = types.ModuleType(triton_body.__name__)
        vars(copy).update(vars(triton_body))
        for function in triton_body.__all__:
            both = getattr(triton_body, function), getattr(numba_body, function)
            setattr(copy, function, _twice(*both))


def _refuse_backward(_):
    raise DeviceFault("cudnn RNN backward can only be called in training mode")


def _recurrent(function):
    def run(*arguments):
        tensors = [x for x in tensors_in(arguments) if x.is_floating_point()]
        if not any(x.is_cuda for x in tensors):
            return function(*arguments)
        if len({x.device for x in tensors}) > 1:
            raise DeviceFault(f"the tensors of {function.__name__} are on two devices")
        count("launches")
        found = by_host(function, tensors[0].device, *arguments)
        flags = [x for x in arguments if isinstance(x, bool)]  # has_biases, train, ...
        if flags and not flags[1] and torch.backends.cudnn.enabled and found[0].requires_grad:
            found[0].register_hook(_refuse_backward)
        return found

    return run


def replace_cudnn():
    """A recurrent layer is one launch, and has no backward pass outside training."""
    torch.nn.RNNBase.flatten_parameters = lambda _: None
    for layer in ("lstm", "gru", "rnn_tanh", "rnn_relu"):
        for name in (layer, f"{layer}_cell"):
            replaced = _recurrent(getattr(torch, name))
            setattr(torch, name, replaced)
            setattr(torch._VF, name, replaced)
