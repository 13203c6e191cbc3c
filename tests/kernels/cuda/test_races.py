"""Finds races from the addresses that the kernels touch under Triton's interpreter.

Any thread of a program may hold any element. So two accesses to an address, one of them a store,
need a barrier between them, and may not come from two programs unless both are atomic.
"""

from collections import defaultdict

import numpy as np
import pytest
import torch
from triton_bodies import DEVICE, INTERPRETED, NUMPY_REMARKS, body

from asrstruct.kernels.cuda.self_check import CASES, Numbers

pytestmark = [NUMPY_REMARKS, pytest.mark.skipif(not INTERPRETED, reason="needs the interpreter")]
CLASHES = {"load": ("store", "add"), "store": ("load", "store", "add"), "add": ("load", "store")}


class Accesses:
    """``races`` holds the names of the kernels that have one."""

    def __init__(self, monkeypatch):
        from triton.runtime.interpreter import GridExecutor, InterpreterBuilder

        self.races, self.barriers = set(), True

        def watch(owner, name, watcher):
            original = getattr(owner, name)

            def watched(*arguments, **options):
                watcher(*arguments)
                return original(*arguments, **options)

            monkeypatch.setattr(owner, name, watched)

        watch(GridExecutor, "__call__", lambda executor, *_: self.launch(executor.fn.__name__))
        for name, watcher in {
            "set_grid_idx": lambda *_: self.next_program(),
            "create_barrier": lambda _: self.barriers and self.since_barrier.clear(),
            "create_masked_load": lambda _, at, mask, *__: self.touch("load", at, mask),
            "create_masked_store": lambda _, at, __, mask, *___: self.touch("store", at, mask),
            "create_atomic_rmw": lambda _, __, at, ___, mask, *____: self.touch("add", at, mask),
        }.items():
            watch(InterpreterBuilder, name, watcher)

    def launch(self, kernel):
        self.kernel = kernel
        self.by_others, self.by_program, self.since_barrier = (defaultdict(set) for _ in range(3))

    def next_program(self):
        for kind, addresses in self.by_program.items():
            self.by_others[kind] |= addresses
        self.by_program.clear()
        self.since_barrier.clear()

    def touch(self, kind, pointers, mask):
        listed = pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)]
        addresses = set(listed.tolist())
        earlier = [
            by[other] for by in (self.by_others, self.since_barrier) for other in CLASHES[kind]
        ]
        repeated = kind == "store" and len(addresses) < len(listed)
        if repeated or any(not addresses.isdisjoint(each) for each in earlier):
            self.races.add(self.kernel)
        self.by_program[kind] |= addresses
        self.since_barrier[kind] |= addresses


def run(kernel):
    dict(CASES[kernel](body("cuda", kernel), Numbers(DEVICE, torch.float32)))


@pytest.mark.parametrize("kernel", CASES)
def test_no_kernel_has_a_race(monkeypatch, kernel):
    accesses = Accesses(monkeypatch)
    run(kernel)
    assert not accesses.races and accesses.by_program["load"] | accesses.by_others["load"]


@pytest.mark.parametrize(
    ("kernel", "racing"),
    [
        ("dag", {"sum_prefixes", "propagate"}),
        ("alignment", {"sweep_states"}),
        ("unit_graph", {"sweep_units"}),
    ],
)
def test_without_their_barriers_the_sweeps_would_race(monkeypatch, kernel, racing):
    accesses = Accesses(monkeypatch)
    accesses.barriers = False
    run(kernel)
    assert accesses.races == racing
