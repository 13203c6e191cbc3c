"""A run's ranks. The first runs the recipe, and the others do what it sends them."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
from torch import distributed

from asrstruct.errors import InputError

LOOPBACK = "127.0.0.1"
_ARRIVAL = timedelta(minutes=15)
_LOST = ("Connection closed by peer", "Connection reset by peer", "Broken pipe", "Socket closed")
_HUNG = ("Timed out", "timeout caused pair closure")


@dataclass(frozen=True)
class RankInfo:
    """A process is ``rank`` of ``size``, and ``local_rank`` of the ``local_size`` on its node.

    They meet at ``address`` and ``port``; there is no address where torchrun arranges that.
    """

    rank: int = 0
    size: int = 1
    local_rank: int = 0
    local_size: int = 1
    address: str | None = None
    port: int = 0

    @classmethod
    def given(cls) -> RankInfo:
        """The place that torchrun or srun gave this process."""
        env = os.environ
        if "TORCHELASTIC_RUN_ID" in env:
            names = ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE")
            rank, size, local_rank, local_size = (int(env[name]) for name in names)
            return cls(rank, size, local_rank, local_size)
        # SLURM_NTASKS is also set in a batch script that starts only one process.
        if (size := int(env.get("SLURM_STEP_NUM_TASKS", 1))) == 1:
            return cls()
        from lightning.fabric.plugins.environments import SLURMEnvironment

        first = SLURMEnvironment.resolve_root_node_address(env["SLURM_STEP_NODELIST"])
        nodes = int(env["SLURM_STEP_NUM_NODES"])
        return cls(
            int(env["SLURM_PROCID"]),
            size,
            int(env["SLURM_LOCALID"]),
            -(-size // nodes),
            env.get("MASTER_ADDR", first if nodes > 1 else LOOPBACK),
            int(env.get("MASTER_PORT", 15000 + int(env["SLURM_JOB_ID"]) % 10000)),
        )

    def share(self, rows: int) -> slice:
        """This rank's rows of a batch."""
        return slice(self.rank, rows, self.size)


def meeting_point(rank_info: RankInfo) -> distributed.Store:
    assert rank_info.address is not None
    is_host = rank_info.rank == 0
    return distributed.TCPStore(
        rank_info.address, rank_info.port, rank_info.size, is_host, _ARRIVAL, wait_for_workers=False
    )


@contextmanager
def process_group(
    rank_info: RankInfo, device: torch.device, minutes: float, store: distributed.Store | None
) -> Iterator[None]:
    """Gloo carries messages, and NCCL a GPU's gradients.

    It is an error if a rank is lost, or keeps another waiting for so many ``minutes``.
    """
    timeout = timedelta(minutes=minutes)
    backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
    try:
        if store is None and rank_info.address is not None:
            store = meeting_point(rank_info)
        if store is not None:
            store.set(f"arrived {rank_info.rank}", "yes")
            store.wait([f"arrived {rank}" for rank in range(rank_info.size)], _ARRIVAL)
        distributed.init_process_group(
            backend, timeout=timeout, world_size=rank_info.size, rank=rank_info.rank, store=store
        )
    except RuntimeError as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"rank {rank_info.rank} cannot reach the others: {cause}") from None
    try:
        yield
    except RuntimeError as error:
        if any(sign in str(error) for sign in _HUNG):
            raise InputError(
                f"rank {rank_info.rank} stops, as another has not answered for {minutes:g} minutes "
                "(cluster.timeout_minutes); the same command resumes the run"
            ) from None
        if not any(sign in str(error) for sign in _LOST):
            raise
        raise InputError(
            f"rank {rank_info.rank} stops, as another rank has; the same command resumes the run"
        ) from None
    finally:
        distributed.destroy_process_group()


def broadcast(order: Callable[[], object] | None = None) -> Callable[[], object] | None:
    """The first rank's order, on every rank. None dismisses them."""
    box = [order]
    distributed.broadcast_object_list(box, 0, device=torch.device("cpu"))
    return box[0]


def _keep_waiting() -> None:
    """The order that has no work in it."""


class Orders:
    """The first rank's line to the others.

    They may wait for days while it works alone, so a thread tells them every so many ``seconds``
    that it still lives. Whoever gives them work holds ``engaged`` until that is done, since they
    do not listen meanwhile.
    """

    def __init__(self, seconds: float) -> None:
        self.engaged, self._over = threading.RLock(), threading.Event()
        self._failure: RuntimeError | None = None
        self._thread = threading.Thread(target=self._reassure, args=(seconds,), daemon=True)
        self._thread.start()

    def _reassure(self, seconds: float) -> None:
        while self._failure is None and not self._over.wait(seconds):
            with self.engaged:
                try:
                    if not self._over.is_set():
                        broadcast(_keep_waiting)
                except RuntimeError as error:
                    self._failure = error

    def send(self, order: Callable[[], object] | None) -> None:
        with self.engaged:
            if order is None:
                self._over.set()
            if self._failure is not None:
                raise self._failure
            broadcast(order)

    def close(self) -> None:
        self._over.set()
        self._thread.join()


def all_gather(value: Any, size: int) -> list[Any]:
    """Every rank's value, on every rank."""
    values = [value] * size
    if size > 1:
        distributed.all_gather_object(values, value)
    return values
