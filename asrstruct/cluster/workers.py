"""Further processes for shards: a local pool, and jobs through submitit.

Helpers only make a run faster. What one leaves undone, the process that called it does itself,
and so meets any error in the data at first hand.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from pathlib import Path

import torch

from asrstruct.cluster.cpu_time import ending_helpers
from asrstruct.cluster.lifeline import SPAWN, hold
from asrstruct.cluster.settings import JobSettings
from asrstruct.cluster.shards import run_shards
from asrstruct.cluster.task_files import Task
from asrstruct.errors import InputError

_logger = logging.getLogger(__name__)
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def _start_worker(lifeline: Connection, gpu: int | None) -> None:
    hold(lifeline)
    if gpu is not None:
        torch.cuda.set_device(gpu)


class LocalPool:
    """Up to ``count`` processes, started as they are called, which take seconds to be of use."""

    def __init__(self, count: int, gpu: int | None) -> None:
        self._count, self._gpu = count, gpu
        self._pool: ProcessPoolExecutor | None = None
        self._pipe: tuple[Connection, ...] = ()

    def call(self, task_file: Path, most: int) -> int:
        """Set at most so many to work, and give their number."""
        if (called := min(self._count, most)) and self._pool is None:
            self._pipe = SPAWN.Pipe(duplex=False)
            arguments = (self._pipe[0], self._gpu)
            self._pool = ProcessPoolExecutor(self._count, SPAWN, _start_worker, arguments)
        try:
            for _ in range(called):
                assert self._pool is not None
                self._pool.submit(run_shards, task_file).add_done_callback(self._report)
        except BrokenProcessPool:
            self.close()
            self._count -= 1
            _logger.warning(
                "A worker was killed, perhaps for lack of memory; going on with %d", self._count + 1
            )
        return called

    @staticmethod
    def _report(future: Future[int]) -> None:
        error = None if future.cancelled() else future.exception()
        if error and not isinstance(error, InputError | OSError | BrokenProcessPool):
            _logger.warning("A worker failed, and its shard is done again: %r", error)

    def close(self) -> None:
        with ending_helpers():
            for end in self._pipe:
                end.close()
            if self._pool is not None:
                self._pool.shutdown()
        self._pool, self._pipe = None, ()


@contextmanager
def _outside_any_job() -> Iterator[None]:
    """A job that is submitted from another would inherit its tasks, nodes and memory."""
    prefixes = ("SLURM_", "SLURMD_", "SRUN_", "SUBMITIT_", *_THREAD_VARIABLES)
    names = [name for name in os.environ if name.startswith(prefixes) and name != "SLURM_CONF"]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)


@contextmanager
def jobs_on(
    task: Task, settings: JobSettings, most: int, logs: Path, threads: int
) -> Iterator[None]:
    """At most ``most`` jobs work on the task file's shards, until the block ends."""
    import submitit

    logging.getLogger("submitit").setLevel(logging.ERROR)
    executor = submitit.AutoExecutor(logs, settings.executor)
    resources = {"name": "asrstruct-shards", "cpus_per_task": threads, **settings.parameters}
    if task.uses_gpu:
        resources = {"gpus_per_node": 1, **resources, **settings.gpu_parameters}
    try:
        executor.update_parameters(**resources)
        with _outside_any_job():
            jobs = executor.map_array(run_shards, [task.path] * min(settings.count, most))
    except (NameError, ValueError, AssertionError, submitit.core.utils.FailedJobError) as error:
        cause = str(error).strip().splitlines()[0]
        raise InputError(f"cluster.jobs: the jobs cannot be submitted: {cause}") from None
    _logger.info("Submitted %d jobs, the first as %s; logs in %s", len(jobs), jobs[0].job_id, logs)
    try:
        yield
    finally:
        for job in jobs:
            if not job.paths.result_pickle.exists():
                with suppress(OSError):
                    job.cancel(check=False)
            elif job.exception():
                _logger.warning("Job %s failed; see %s", job.job_id, job.paths.stderr)
