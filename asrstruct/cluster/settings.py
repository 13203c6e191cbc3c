"""Where a run's work is done. No result depends on it, beyond rounding."""

from __future__ import annotations

import shutil
from dataclasses import dataclass, field
from typing import Any

from asrstruct.errors import InputError


@dataclass(frozen=True)
class JobSettings:
    """The keys of ``cluster.jobs`` in ``conf/cluster/slurm.yaml``, which explains them."""

    executor: str
    count: int
    min_seconds: float
    parameters: dict[str, Any] = field(default_factory=dict)
    gpu_parameters: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.executor not in ("slurm", "local"):
            raise InputError(f"cluster.jobs.executor must be slurm or local, not {self.executor}")
        if self.count < 1 or self.min_seconds < 0:
            raise InputError("cluster.jobs: count must be positive, and min_seconds not negative")
        if self.executor == "slurm" and not shutil.which("sbatch"):
            raise InputError("cluster=slurm needs the sbatch command, which is not on this PATH")


@dataclass(frozen=True)
class ClusterSettings:
    """The keys of ``conf/cluster/local.yaml``, which explains them."""

    devices: int = 1
    workers: int | None = 1
    min_seconds: float = 0.0
    checkpoint_seconds: float = 60.0
    jobs: JobSettings | None = None
    timeout_minutes: float = 30.0

    def __post_init__(self) -> None:
        if self.devices < 1 or (self.workers is not None and self.workers < 1):
            raise InputError("cluster: devices and workers must be positive")
        if min(self.min_seconds, self.checkpoint_seconds) < 0:
            raise InputError("cluster: min_seconds and checkpoint_seconds cannot be negative")
        if not 0 < self.timeout_minutes < 1e6:
            raise InputError("cluster.timeout_minutes must be positive, and below a million")
