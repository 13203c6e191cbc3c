import pytest
import torch

from asrstruct.kernels import memory
from asrstruct.kernels.memory import available_memory, require_memory

GIB = 1 << 30
CPU = torch.device("cpu")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Writes the files of a made-up machine that has 8 GiB free."""
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "groups")

    def write(files):
        for name, text in {"proc/meminfo": f"MemAvailable: {8 << 20} kB", **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def test_the_refusal_gives_sizes_and_the_remedy(machine):
    machine({})
    require_memory(8 * GIB, CPU, "the table", "lower its width")
    with pytest.raises(MemoryError) as error:
        require_memory(2048 * GIB, "cpu", "the table", "lower its width")
    expected = "the table needs 2.0 TiB on cpu, but 8.0 GiB is available: lower its width"
    assert str(error.value) == expected


def test_the_limit_of_an_ancestor_group_counts(machine):
    machine(
        {
            "proc/self/cgroup": "0::/job/step",
            "groups/job/step/memory.max": "max",
            "groups/job/step/memory.current": GIB,
            "groups/job/memory.max": 4 * GIB,
            "groups/job/memory.current": 3 * GIB,
            "groups/job/memory.stat": f"anon {2 * GIB}\ninactive_file {GIB}",
        }
    )
    assert available_memory(CPU) == 2 * GIB


def test_a_version_1_group_mounted_as_a_container_root(machine):
    machine(
        {
            "proc/self/cgroup": "5:cpu:/\n4:memory:/docker/abc",
            "groups/memory/memory.limit_in_bytes": 4 * GIB,
            "groups/memory/memory.usage_in_bytes": 2 * GIB,
            "groups/memory/memory.stat": f"total_active_file {GIB}",
        }
    )
    assert available_memory(CPU) == 3 * GIB


def test_cuda_counts_the_allocators_cache(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (GIB, 16 * GIB))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 5 * GIB)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 3 * GIB)
    assert available_memory(torch.device("cuda", 0)) == 3 * GIB


def test_this_machine_is_finite_and_meta_is_not():
    require_memory(1 << 60, "meta", "the table", "lower its width")
    with pytest.raises(MemoryError, match="lower its width"):
        require_memory(1 << 60, CPU, "the table", "lower its width")
