"""Compiles every launch of the Triton bodies for real GPUs, without needing one."""

import os
import re
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

import pytest
import torch

from asrstruct.kernels.cuda import self_check
from asrstruct.kernels.structures import Chain
from asrstruct.segmental import HmmSet

triton = pytest.importorskip("triton", reason="Triton is not installed; it has wheels for Linux")
pytestmark = pytest.mark.skipif(
    os.environ.get("TRITON_INTERPRET") == "1", reason="interpreted kernels cannot be compiled"
)

CPU = torch.device("cpu")
BINARIES = {"segments": 5, "chain": 8, "matmul": 3, "dag": 4, "alignment": 3, "unit_graph": 1}
SHARED_MEMORY_OF_ANY_GPU = 48 * 1024


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("triton")


@pytest.fixture
def script(monkeypatch, cache):
    monkeypatch.setenv("TRITON_CACHE_DIR", str(cache))
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "scripts")
    return import_module("kernel_resources")


@pytest.fixture
def compile_for(script):
    """Makes each launch stop after compiling; gives the binaries so far, by their labels."""
    with ExitStack() as stack:
        yield lambda capability: stack.enter_context(script.compiling_for(capability))


def cuda(kernel):
    return import_module(f"asrstruct.kernels.cuda.{kernel}")


def score_segments(states, batch=2, frames=9, units=2, durations=3):
    emissions = torch.zeros(batch, frames, units * states, requires_grad=True)
    hmms = HmmSet.left_to_right(units, states).topology(CPU)
    lengths = torch.full((batch + 1,), frames)[1:]
    cuda("segments").all_scores(emissions, hmms, lengths, durations).sum().backward()


def sum_paths(batch, frames, units, durations):
    shapes = ((batch, frames, durations, units), (batch, frames), (batch, units + 1, units + 1))
    weights = [torch.zeros(shape, requires_grad=True) for shape in shapes]
    cuda("chain").log_partition(Chain(*weights, torch.full((batch,), frames))).sum().backward()


@pytest.mark.parametrize("kernel", self_check.CASES)
@pytest.mark.parametrize(("capability", "dtype"), [(80, torch.float64), (90, torch.float32)])
@pytest.mark.slow
def test_every_launch_gives_a_cubin(compile_for, kernel, capability, dtype):
    binaries = compile_for(capability)
    dict(self_check.CASES[kernel](cuda(kernel), self_check.Numbers(CPU, dtype)))
    assert len(binaries) == BINARIES[kernel]
    for binary in binaries.values():
        assert binary.asm["cubin"].startswith(b"\x7fELF")
        assert f".target sm_{capability}" in binary.asm["ptx"]
        assert binary.metadata.shared <= SHARED_MEMORY_OF_ANY_GPU
        assert "i32" not in binary.src.signature.values()
        assert "ld.global.nc" not in binary.asm["ptx"]


@pytest.mark.slow
def test_the_extreme_tile_shapes_compile(compile_for):
    binaries = compile_for(90)
    score_segments(1)
    score_segments(cuda("segment_tiles").SHUFFLED_STATES.value)
    score_segments(cuda("segments").MAX_STATES)
    assert len(binaries) == 6
    assert all(each.metadata.shared <= SHARED_MEMORY_OF_ANY_GPU for each in binaries.values())


def test_new_sizes_need_no_new_binaries(compile_for):
    binaries = compile_for(90)
    for sizes in [(2, 9, 3, 5), (1, 1, 1, 1), (16, 32, 16, 16), (3, 70, 15, 80)]:
        score_segments(16, *sizes)
        sum_paths(*sizes)
    names = sorted(binary.name for binary in binaries.values())
    assert names == ["flow_back", "likelihoods", "occupancies", "pair_counts", "sweep"]


def barriers(binaries):
    return {
        binary.name: len(re.findall(r"\b(?:gpu|ttg)\.barrier\b", binary.asm["ttgir"]))
        for binary in binaries.values()
    }


def test_kernels_that_load_their_own_stores_keep_their_barriers(compile_for):
    binaries = compile_for(90)
    score_segments(16)
    sum_paths(2, 9, 3, 5)
    found = barriers(binaries)
    assert found["sweep"] == found["flow_back"] == found["occupancies"] == 2


@pytest.mark.slow
def test_the_sweeps_over_graphs_keep_their_barriers(script, compile_for):
    binaries = compile_for(90)
    for kernel in ("dag", "alignment", "unit_graph"):
        script.launch_all(kernel, torch.float32)
    found = {name: count for name, count in barriers(binaries).items() if count}
    assert found == {"sum_prefixes": 1, "propagate": 1, "sweep_states": 1, "sweep_units": 2}


@pytest.mark.slow
@pytest.mark.parametrize("capability", ["80", "90", "100"])
def test_no_kernel_spills_in_float32(script, capsys, capability):
    status = script.main(["--targets", capability])
    table = capsys.readouterr().out
    assert status == 0 and all(f"| {kernel} |" in table for kernel in self_check.CASES), table


@pytest.mark.slow
def test_a_spill_is_seen(script, monkeypatch):
    monkeypatch.setattr(cuda("dag"), "one_block", lambda warps: {"num_warps": 1, "maxnreg": 32})
    assert script.main(["--targets", "90", "--kernels", "dag"]) == 1
