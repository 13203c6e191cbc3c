"""A process that has the stand-in. The one that starts it has no GPU, and stays as it was."""

import contextlib
import gc
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

import cloudpickle
import torch


def why_not():
    """What keeps the stand-in from working here, if anything."""
    if sys.platform != "linux" or torch.version.cuda is None:
        return "the stand-in GPU needs a CUDA build of torch on Linux"
    return None


def _start():
    from stand_in.driver import install

    os.environ["CUDA_VISIBLE_DEVICES"] = ""  # A real one would be in the way.
    gc.set_threshold(50_000)
    torch.set_num_threads(1)
    install()


def _call(pickled):
    """Each call finds torch as a new process would."""
    os.environ.pop("TORCH_DISABLE_NATIVE_JIT", None)
    if (native := getattr(torch.backends, "python_native", None)) and not native.triton.enabled:
        native.triton.enabled = True
    torch.cuda.set_device(0)
    function, arguments = cloudpickle.loads(pickled)
    return function(*arguments)


class StandIn(contextlib.AbstractContextManager):
    """Call it with a function and its arguments, to have that run there."""

    def __init__(self):
        self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start)

    def submit(self, function, *arguments):
        cloudpickle.register_pickle_by_value(sys.modules[function.__module__])
        return self._pool.submit(_call, cloudpickle.dumps((function, arguments)))

    def __call__(self, function, *arguments):
        return self.submit(function, *arguments).result()

    def __exit__(self, failure, *_):
        for process in self._pool._processes.values() if failure else ():
            process.kill()  # It may be waiting for a rank that has failed.
        self._pool.shutdown()
