"""What a run asks of its processes: to make files between them, and to train together."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path

import torch

from asrstruct.cluster import ranks
from asrstruct.cluster.allocation import default_workers, gpu_workers
from asrstruct.cluster.cpu_time import collect_receipts, hand_over, take_over
from asrstruct.cluster.lifeline import SPAWN, hold
from asrstruct.cluster.ranks import RankInfo
from asrstruct.cluster.settings import ClusterSettings
from asrstruct.cluster.shards import Shards, run_shards, using_threads
from asrstruct.cluster.task_files import Task, task_file, unpack
from asrstruct.cluster.workers import LocalPool, jobs_on
from asrstruct.errors import InputError

_logger = logging.getLogger(__name__)
# A helper is taken for hung after so many seconds, or so many times what a shard takes here.
_LEAST_WAIT, _SLOWEST = 60.0, 5
_GRACE_SECONDS = 5.0
_SIGNS_OF_LIFE = 10  # from the first rank, in the time that the others wait for one


class Team:
    """A process's ranks and helpers. Sent to another process, it becomes that one's own."""

    def __init__(
        self, settings: ClusterSettings, rank_info: RankInfo, gpu: int | None, logs: Path = Path()
    ) -> None:
        self.settings, self.rank_info, self._logs = settings, rank_info, logs
        workers = on_gpu = settings.workers or default_workers(rank_info.local_size)
        if gpu is not None and not settings.workers:
            on_gpu = min(workers, gpu_workers(gpu))
        # Rounding follows the threads, so they must not depend on what memory happens to be free.
        self._threads = max(torch.get_num_threads() // workers, 1) if settings.workers else 1
        self._has_workers = workers > 1
        self._packing = 0.0  # the seconds that the last task file took
        self._pools = LocalPool(on_gpu - 1, gpu), LocalPool(workers - on_gpu, None)
        self._orders: ranks.Orders | None = None  # the first rank's, while the others await them

    def __reduce__(self) -> tuple[Callable[[], Team], tuple[()]]:
        return current_team, ()

    def make(
        self,
        files: Sequence[Path],
        write: Callable[[int, Path], object],
        advance: Callable[[], None] = lambda: None,
    ) -> None:
        """See that all the ``files`` of one folder exist. ``write(number, path)`` makes one.

        Help is called once the shards that are left look long enough to repay it.
        """
        missing = sum(not file.exists() for file in files)
        shards = Shards(files, write, self._threads if len(files) > 1 else torch.get_num_threads())
        if missing:
            files[0].parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            calls, sent = self._calls(stack, missing), None
            started, made, each = time.monotonic(), 0, 0.0
            for number in range(len(files)):
                if shards.make(number):
                    made += 1
                    each = (time.monotonic() - started) / made
                    left = each * (missing - made)
                    while calls and made < missing and left >= calls[0][0] + 3 * self._packing:
                        if sent is None:
                            begun = time.monotonic()
                            sent = stack.enter_context(task_file(files[0].parent, shards))
                            self._packing = (time.monotonic() - begun) * bool(calls[0][0])
                        calls.pop(0)[1](sent)
                advance()
            deadline = time.monotonic() + max(_LEAST_WAIT, _SLOWEST * each)
            for number in range(len(files)):
                made += shards.make(number, wait=max(deadline - time.monotonic(), 0))
        collect_receipts(files)
        if sent is not None:
            _logger.debug("others made %d of %d shards", missing - made, missing)

    def _call_workers(self, most: int, task: Task) -> None:
        for pool in self._pools[: 1 if task.uses_gpu else 2]:
            most -= pool.call(task.path, most)

    def _calls(self, stack: ExitStack, shards: int) -> list[tuple[float, Callable[[Task], object]]]:
        """The kinds of help, each after the seconds of work that it is worth."""
        calls: list[tuple[float, Callable[[Task], object]]] = []
        share = -(-shards // self.rank_info.size) - 1  # of a rank's workers

        def call_ranks(task: Task) -> None:
            assert self._orders is not None
            stack.enter_context(self._orders.engaged)
            self._orders.send(partial(_help, share, task))

        if self._has_workers:
            calls.append((self.settings.min_seconds, partial(self._call_workers, share)))
        if self._orders is not None:
            calls.append((self.settings.min_seconds, call_ranks))
        if (jobs := self.settings.jobs) is not None and not self.rank_info.rank:
            rest = (jobs, shards - 1, self._logs, self._threads)
            calls.append((jobs.min_seconds, lambda p: stack.enter_context(jobs_on(p, *rest))))
        return sorted(calls, key=lambda call: call[0])

    def together(self, task: Callable[[], object], folder: Path) -> None:
        """Run the task here, and a copy on every other rank. ``folder`` is one that all can see."""
        if (orders := self._orders) is None:
            task()
            return
        with task_file(folder, task) as sent, orders.engaged:
            orders.send(partial(_take_part, sent.path))
            self._orders = None
            task()
            take_over(sum(ranks.all_gather(0.0, self.rank_info.size)))
            self._orders = orders


_teams = [Team(ClusterSettings(), RankInfo(), None)]


def current_team() -> Team:
    """Outside a run, and in a helper, the team is this process alone."""
    return _teams[-1]


def _help(workers: int, task: Task) -> None:
    current_team()._call_workers(workers, task)
    try:
        run_shards(task.path)
    except (InputError, OSError):
        _logger.debug("a shard is left to the first rank, which reports what is wrong with it")
        while task.path.exists():  # The first gives no sign of life until the shards are made.
            time.sleep(1)


def _take_part(sent: Path) -> None:
    unpack(sent)()
    ranks.all_gather(hand_over(), current_team().rank_info.size)


def _gpu(rank_info: RankInfo, device: torch.device) -> int | None:
    """A rank that sees one GPU, as under Slurm's --gpus-per-task, takes that one."""
    if device.type != "cuda":
        return None
    count = torch.cuda.device_count()
    return rank_info.local_rank % count if device.index is None else device.index


@contextmanager
def _joined(
    settings: ClusterSettings,
    rank_info: RankInfo,
    device: torch.device,
    logs: Path,
    store: torch.distributed.Store | None = None,
) -> Iterator[Team]:
    if (gpu := _gpu(rank_info, device)) is not None:
        torch.cuda.set_device(gpu)
    with ExitStack() as stack:
        if rank_info.size > 1:
            minutes = settings.timeout_minutes
            stack.enter_context(ranks.process_group(rank_info, device, minutes, store))
        _teams.append(team := Team(settings, rank_info, gpu, logs))
        stack.callback(_teams.pop)
        for pool in team._pools:
            stack.callback(pool.close)
        if rank_info.size > 1 and not rank_info.rank:
            team._orders = ranks.Orders(60 * minutes / _SIGNS_OF_LIFE)
            stack.callback(team._orders.close)
        yield team
        if team._orders is not None:
            team._orders.send(None)


def serve(settings: ClusterSettings, rank_info: RankInfo, device: torch.device) -> None:
    """Be a rank other than the first, until that one has finished."""
    logger = logging.getLogger("asrstruct")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with _joined(settings, rank_info, device, Path()):
            while (order := ranks.broadcast()) is not None:
                order()
    finally:
        logger.setLevel(level)


def _serve_locally(
    lifeline: Connection, threads: int, settings: ClusterSettings, *rest: RankInfo | torch.device
) -> None:
    hold(lifeline)
    torch.set_num_threads(threads)
    try:
        serve(settings, *rest)  # type: ignore[arg-type]
    except (InputError, OSError) as error:
        raise SystemExit(f"error: {error}") from None


def _wait_for(rank: BaseProcess, failure: type[BaseException] | None, *_: object) -> None:
    """After a failure it may be hung, and so is not waited for long."""
    rank.join(None if failure is None else _GRACE_SECONDS)
    rank.kill()
    rank.join()


def check_devices(settings: ClusterSettings, rank_info: RankInfo, device: torch.device) -> None:
    if settings.devices > 1 and rank_info.size > 1 and settings.devices != rank_info.local_size:
        raise InputError(
            f"cluster.devices={settings.devices}, but the launcher started {rank_info.local_size} "
            "processes on this node; leave the key out"
        )
    if max(settings.devices, rank_info.size) > 1 and device.index is not None:
        raise InputError(f"device={device} is one GPU; with several ranks, set device=cuda")
    if device.type == "cuda" and settings.devices > (count := torch.cuda.device_count()):
        raise InputError(f"cluster.devices={settings.devices}, but only {count} GPUs are visible")


@contextmanager
def lead(
    settings: ClusterSettings, rank_info: RankInfo, device: torch.device, logs: Path
) -> Iterator[Team]:
    """Be the first rank. With no launcher, it starts the other ``devices`` on this machine."""
    with ExitStack() as stack:
        store = None
        if rank_info.size == 1 and settings.devices > 1:
            rank_info = RankInfo(0, settings.devices, 0, settings.devices, ranks.LOOPBACK)
            store, threads = ranks.meeting_point(rank_info), torch.get_num_threads()
            threads, pipe = max(threads // settings.devices, 1), SPAWN.Pipe(duplex=False)
            for rank in range(1, rank_info.size):
                other = replace(rank_info, rank=rank, local_rank=rank, port=store.port)  # type: ignore[attr-defined]
                arguments = (pipe[0], threads, settings, other, device)
                process = SPAWN.Process(target=_serve_locally, args=arguments)
                process.start()
                stack.push(partial(_wait_for, process))
            stack.enter_context(using_threads(threads))
        team = stack.enter_context(_joined(settings, rank_info, device, logs, store))
        if store is not None:
            # First, so that the others end quietly, and do not report a broken connection.
            stack.push(lambda kind, *_: pipe[1].close() if kind else None)
        yield team
