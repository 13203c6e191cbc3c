"""What a run takes of the cores, memory and GPUs that it was given, and what its jobs ask for."""

import os
from functools import partial
from types import SimpleNamespace

import pytest
import submitit
import torch

from asrstruct.cluster import allocation
from asrstruct.cluster.ranks import RankInfo
from asrstruct.cluster.settings import ClusterSettings, JobSettings
from asrstruct.cluster.team import Team
from asrstruct.cluster.workers import LocalPool

GB = 1 << 30


@pytest.fixture(autouse=True)
def node(monkeypatch):
    """64 cores, 512 GB, and a GPU of 16 GB."""
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    memory = {"cpu": 512 * GB, "cuda": 16 * GB}
    monkeypatch.setattr(allocation, "available_memory", lambda device: memory[device.type])


@pytest.mark.parametrize(
    ("job", "ranks", "workers"),
    [
        ({"CPUS_ON_NODE": 32}, 1, 32),
        ({"CPUS_ON_NODE": 32, "MEM_PER_NODE": 0}, 4, 8),
        ({"CPUS_ON_NODE": 128}, 1, 64),
        ({"CPUS_ON_NODE": 32, "MEM_PER_NODE": 24 * 1024}, 2, 6),
        ({"CPUS_ON_NODE": 32, "MEM_PER_CPU": 1024}, 1, 16),
        ({"CPUS_ON_NODE": 2, "MEM_PER_NODE": 1024}, 4, 1),
    ],
)
def test_the_workers_follow_the_job(monkeypatch, job, ranks, workers):
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert allocation.default_workers(ranks) == workers


def test_outside_slurm_the_workers_follow_torchs_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 24)
    assert allocation.default_workers(1) == 24


def write_on(device, number, path):
    path.write_text(device.type)


@pytest.mark.parametrize(
    ("device", "workers", "asked"),
    [
        ("cpu", {0: 3, None: 16}, {"slurm_partition": "cpu"}),
        ("cuda", {0: 3}, {"slurm_partition": "gpu", "gpus_per_node": 1}),
    ],
)
def test_only_the_shards_that_use_a_gpu_take_one(tmp_path, monkeypatch, device, workers, asked):
    called, parameters = {}, {}

    def call(pool, _, most):
        return called.setdefault(pool._gpu, min(pool._count, most))

    job = SimpleNamespace(job_id=1, paths=SimpleNamespace(result_pickle=tmp_path), exception=bool)
    executor = SimpleNamespace(update_parameters=parameters.update, map_array=lambda *_: [job])
    monkeypatch.setattr(submitit, "AutoExecutor", lambda *_: executor)
    monkeypatch.setattr(LocalPool, "call", call)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "32")
    jobs = JobSettings("local", 4, 0.0, {"slurm_partition": "cpu"}, {"slurm_partition": "gpu"})
    team = Team(ClusterSettings(workers=None, jobs=jobs), RankInfo(), gpu=0)
    team.make([tmp_path / str(n) for n in range(20)], partial(write_on, torch.device(device)))
    assert called == workers
    assert parameters == {"name": "asrstruct-shards", "cpus_per_task": 1, **asked}
