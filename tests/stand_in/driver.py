"""Making torch believe in two GPUs. It cannot be undone, so it is for a process of its own."""

import contextlib
import ctypes
import re
import threading
import types
import warnings
from importlib import import_module
from pathlib import Path

import torch
from stand_in import counts, kernels
from stand_in.memory import as_host, device_storage
from stand_in.operators import Operators, indexed
from stand_in.rules import device_generators

_TORCH = Path(torch.__file__).parent
_MOST_HOOKS = 96
_kept_alive = []
card = types.SimpleNamespace(name="stand-in", major=8, minor=0, total_memory=40 << 30)
card.multi_processor_count = 108


def _claim_contexts():
    """Autograd asks whether each GPU has a context, by a virtual method that needs a driver.

    The hooks get a copy of their table of methods, in which that one says yes. Its place follows
    from the header: a destructor takes two, and every other method one.
    """
    header = (_TORCH / "include/ATen/detail/AcceleratorHooksInterface.h").read_text()
    methods = re.findall(r"^ *virtual [^(]*?(\w+)\(", header, re.MULTILINE)
    pointer, word = ctypes.c_void_p, ctypes.sizeof(ctypes.c_void_p)
    get_hooks = ctypes.CDLL(str(_TORCH / "lib/libtorch_cpu.so"))._ZN2at6detail12getCUDAHooksEv
    get_hooks.restype = pointer
    own_table, preamble = pointer.from_address(get_hooks()), 2  # an offset and the type
    table = (pointer * _MOST_HOOKS)()
    ctypes.memmove(table, own_table.value - preamble * word, ctypes.sizeof(table))
    yes = ctypes.CFUNCTYPE(ctypes.c_bool, pointer, ctypes.c_int8)(lambda *_: True)
    table[preamble + 1 + methods.index("hasPrimaryContext")] = ctypes.cast(yes, pointer)
    own_table.value = ctypes.addressof(table) + preamble * word
    _kept_alive.extend([table, yes])


def _set_device(device):
    torch._C._accelerator_setDeviceIndex(indexed(device).index)


def _exchange_device(index):
    if index < 0:
        return -1
    before = torch.cuda.current_device()
    _set_device(index)
    return before


class _Event:
    def __init__(self, *_, **__):
        self._copies = []

    def record(self, stream=None):
        self._copies = counts.queued_so_far()

    def synchronize(self):
        counts.synchronise(self._copies)


class _AnyGenerator(type(torch.Generator)):
    def __instancecheck__(cls, value):
        return isinstance(value, torch._C.Generator)


class _Generator(torch.Generator, metaclass=_AnyGenerator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator._device = torch.device(device)
        if generator._device.type == "cuda":
            device_generators[generator._cdata] = generator
        return generator

    def __init__(self, device="cpu"):
        pass

    @property
    def device(self):
        return self._device


def _replace_runtime():
    def nothing(*_, **__):
        return None

    def always(value):
        return lambda *_, **__: value

    functions = {
        "is_available": always(True),
        "device_count": always(2),
        "current_device": torch._C._accelerator_getDeviceIndex,
        "set_device": _set_device,
        "_exchange_device": _exchange_device,
        "_maybe_exchange_device": _exchange_device,
        "synchronize": lambda *_: counts.synchronise(),
        "Event": _Event,
        "Stream": types.SimpleNamespace,
        "stream": always(contextlib.nullcontext()),
        "is_current_stream_capturing": always(False),
        "get_device_properties": always(card),
        "get_device_name": lambda *_: card.name,
        "get_device_capability": lambda *_: (card.major, card.minor),
        "is_bf16_supported": always(True),
        "mem_get_info": always((card.total_memory,) * 2),
        "memory_allocated": always(0),
        "memory_reserved": always(0),
        "get_rng_state": lambda *_: torch.get_rng_state(),
        "get_rng_state_all": always([]),
    }
    idle = ("_lazy_init", "init", "empty_cache", "current_stream", "manual_seed")
    idle += ("manual_seed_all", "set_rng_state", "set_rng_state_all")
    vars(torch.cuda).update(functions | dict.fromkeys(idle, nothing))
    torch._C._cuda_clearCublasWorkspaces = nothing
    torch.optim.Optimizer._accelerator_graph_capture_health_check = nothing
    torch.Generator = _Generator
    for attention in ("flash", "mem_efficient", "cudnn"):
        getattr(torch.backends.cuda, f"enable_{attention}_sdp")(False)


def _replace_storages():
    """Pickling, ``deepcopy`` and ``repr`` go round the operators."""
    clone, text = torch.UntypedStorage.clone, torch.Tensor.__repr__
    torch.Tensor.__repr__ = lambda x: f"{text(as_host(x))} on {x.device}" if x.is_cuda else text(x)

    def cuda(storage, device="cuda", non_blocking=False):
        return device_storage(clone(storage), indexed(device))

    torch.UntypedStorage.cuda = cuda
    torch.UntypedStorage.clone = lambda s: (
        cuda(s.allocation.host, s.device) if s.is_cuda else clone(s)
    )


def _enter_thread():
    torch.autograd.set_multithreading_enabled(False)
    torch._C._set_only_lift_cpu_tensors(True)  # so that torch.tensor reaches a GPU by a copy
    torch._C._push_on_torch_dispatch_stack(Operators())


def _cover_threads():
    """As with CUDA, each new thread starts on GPU 0."""
    start = threading.Thread.start

    def start_covered(thread):
        run = thread.run

        def covered():
            _enter_thread()
            try:
                run()
            finally:
                torch._C._pop_torch_dispatch_stack(None)

        thread.run = covered
        start(thread)

    threading.Thread.start = start_covered
    _enter_thread()


def install():
    for module in ("torch._dynamo", "lightning.pytorch"):  # They look at CUDA as they load.
        import_module(module)
    from asrstruct.kernels.dispatch import KernelFallbackWarning

    warnings.simplefilter("error", KernelFallbackWarning)
    kernels.replace_triton()
    kernels.replace_cudnn()
    _claim_contexts()
    torch._C._ensureCUDADeviceGuardSet()
    _replace_runtime()
    _replace_storages()
    _cover_threads()
