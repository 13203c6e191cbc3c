"""Gradient descent under Lightning's DDP, in which the ranks share out every batch."""

from __future__ import annotations

import random
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from asrstruct.cluster.ranks import RankInfo, all_gather
from asrstruct.cluster.team import current_team
from asrstruct.io.sharding import Tensors
from asrstruct.io.tensor_file import under
from asrstruct.kernels.halving import halving
from asrstruct.kernels.transfers import CPU, moved
from asrstruct.training.loop import Steps

Counts = dict[str, Any]
"""Numbers by name, which may be tensors of no dimensions on the device."""
_MOST_UNREAD_STEPS = 50


@cache
def _reader() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, thread_name_prefix="asrstruct-reader")


@lru_cache(maxsize=1)
def _order(seed: int, count: int) -> list[int]:
    return random.Random(seed).sample(range(count), count)


class _Joined(LightningEnvironment):
    """Ranks that have already met. To Lightning, each is a node with one device."""

    def __init__(self, rank_info: RankInfo) -> None:
        super().__init__()
        self._rank_info = rank_info

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def world_size(self) -> int:
        return self._rank_info.size

    def global_rank(self) -> int:
        return self._rank_info.rank

    def node_rank(self) -> int:
        return self._rank_info.rank

    def local_rank(self) -> int:
        return 0


class _KnownGradients(torch.autograd.Function):
    """A loss whose backward pass has been run. Lightning and DDP get the result as if it had not.

    The gradients hold any factor that Lightning would put on the loss.
    """

    @staticmethod
    def forward(ctx: Any, loss: Tensor, gradients: list[Tensor], *parameters: Tensor) -> Tensor:
        ctx.gradients = gradients
        return loss.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, ...]:
        gradients = (*ctx.gradients,)
        ctx.gradients.clear()  # or each would be copied
        return None, None, *gradients


class Descent(Steps):
    """Each step is on one of the ``steps`` batches, in an order that is drawn for each epoch.

    All ranks take all steps, and each step has its own random stream. So neither the number of
    ranks nor a kill changes the result. ``totals`` holds each epoch's sums of what ``loss`` counts.

    A rank that runs out of memory takes its share in pieces, as so many ranks would, and adds up
    their gradients. On a GPU, the next batch is read meanwhile, and the counts are fetched only
    now and then, so that the host can queue a step's work before the last step has ended.
    """

    def __init__(self, epochs: int, steps: int, seed: int) -> None:
        super().__init__(epochs, steps)
        self.automatic_optimization, self._seed = True, seed
        self.notes["totals"] = [{} for _ in range(epochs)]
        self._moments: Tensors = {}
        self._optimizer: torch.optim.Optimizer | None = None
        self.inputs: Any = None
        self._next: Future[tuple[Any, Tensor]] | None = None
        self._unread: list[Counts] = []
        self._pieces: dict[int, int] = {}

    @property
    def totals(self) -> list[dict[str, float]]:
        return self.notes["totals"]

    @property
    def can_be_saved(self) -> bool:
        return not self._unread

    def read(self, epoch: int, batch: int, generator: torch.Generator) -> Any:
        """What ``loss`` will find in ``inputs``. It must leave the device and the weights alone,
        and draw only from ``generator``, since another thread may run it during the step before."""

    def loss(self, epoch: int, batch: int, rank_info: RankInfo) -> tuple[Tensor, Counts]:
        """This rank's term of the batch's loss, and of any counts. Epochs start at 1."""
        raise NotImplementedError

    def batch_size(self, batch: int) -> int:
        """The rows that ``RankInfo.share`` deals out. With one, a share is never cut up."""
        return 1

    @staticmethod
    def piece(rank_info: RankInfo) -> slice:
        """The rows of this process's own share that fall to the rank that ``loss`` was given."""
        ranks = current_team().rank_info.size
        return slice(rank_info.rank // ranks, None, rank_info.size // ranks)

    def optimizer(self) -> torch.optim.Optimizer:
        raise NotImplementedError

    def _learning(self) -> list[Tensor]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def _place(self, step: int) -> tuple[int, int, int]:
        """The step's epoch, batch and seed."""
        epoch, position = divmod(step, self.steps)
        seed = int(np.random.SeedSequence([self._seed, step]).generate_state(1)[0])
        return epoch + 1, _order(self._seed + epoch + 1, self.steps)[position], seed

    def _read(self, epoch: int, batch: int, seed: int) -> tuple[Any, Tensor]:
        """Also the state in which that leaves the step's random stream."""
        if self.device.type == "cuda":  # A new thread starts on GPU 0, whatever the rank.
            torch.cuda.set_device(self.device)
        generator = torch.Generator().manual_seed(seed)
        return self.read(epoch, batch, generator), generator.get_state()

    def _gradients(self, epoch: int, batch: int, seed: int, stream: Tensor, pieces: int) -> Counts:
        """Leave this rank's term of the gradient in the parameters, and give that of the loss."""
        own, sums = current_team().rank_info, Counts()
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        self.zero_grad()
        for piece in range(pieces):
            # torch.manual_seed would record a traceback for each kind of device that is not in use.
            torch.default_generator.set_state(stream)
            if self.device.type == "cuda":
                torch.cuda.manual_seed(seed)
            rank_info = replace(own, rank=own.rank + piece * own.size, size=pieces * own.size)
            loss, counts = self.loss(epoch, batch, rank_info)
            for name, value in {"loss": loss.detach(), **counts}.items():
                sums[name] = sums[name] + value if name in sums else value
            if loss.requires_grad:
                loss = own.size * loss if own.size > 1 else loss  # DDP takes the ranks' mean.
                with torch.autocast(self.device.type, enabled=False):
                    (loss if scaler is None else scaler.scale(loss)).backward()
            del loss
        self._pieces |= {batch: pieces} if pieces > 1 else {}
        return sums

    def _add_up(self, epoch: int) -> None:
        """Put the counts of the steps that have not been read into ``totals``."""
        unread, self._unread = moved(tuple(self._unread), CPU), []
        own = [{k: v.item() if isinstance(v, Tensor) else v for k, v in x.items()} for x in unread]
        steps = [*zip(*all_gather(own, current_team().rank_info.size), strict=True)]
        for term in (term for terms in steps for term in terms):
            for name, value in term.items():
                self.totals[epoch - 1][name] = self.totals[epoch - 1].get(name, 0) + value
        assert self._optimizer is not None
        rate = self._optimizer.param_groups[0]["lr"]
        self.step_metrics = {"loss": sum(term["loss"] for term in steps[-1]), "learning_rate": rate}

    def training_step(self, step: int) -> Tensor:
        epoch, batch, seed = place = self._place(step)
        self.inputs, stream = self._read(*place) if self._next is None else self._next.result()
        # Never across epochs, since ``after_epoch`` may change what there is to read.
        runs_ahead, self._next = self.device.type == "cuda" and (step + 1) % self.steps, None
        if runs_ahead:
            self._next = _reader().submit(self._read, *self._place(step + 1))
        size = self.batch_size(batch)
        rows = len(range(size)[current_team().rank_info.share(size)])
        attempt = partial(self._gradients, epoch, batch, seed, stream)
        sums = halving(attempt, rows, self._pieces.get(batch, 1))
        self.inputs = None
        self._unread.append(sums)
        intervals = (_MOST_UNREAD_STEPS, self.row_interval or _MOST_UNREAD_STEPS)
        if not (runs_ahead and all((step + 1) % interval for interval in intervals)):
            self._add_up(epoch)
        # DDP waits for a gradient of every parameter from each rank.
        parameters = self._learning()
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
        self.zero_grad()
        return _KnownGradients.apply(sums["loss"], gradients, *parameters)

    def epoch_metrics(self, epoch: int) -> dict[str, float]:
        return {"epoch_loss": self.totals[epoch - 1]["loss"]} if epoch else {}

    def configure_optimizers(self) -> Any:
        """A short warm-up, then a straight line down to zero."""
        optimizer, first, steps = self.optimizer(), self.done, self.epochs * self.steps
        state: dict[int, Tensors] = {}
        for name, value in self._moments.items():
            number, _, key = name.partition("/")
            state.setdefault(int(number), {})[key] = value
        optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
        self._optimizer, self._moments = optimizer, {}
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda n: min((first + n + 1) / (0.05 * steps + 1), 1 - (first + n) / steps)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def checkpoint_state(self) -> Tensors:
        assert self._optimizer is not None
        state = self._optimizer.state_dict()["state"]
        return {f"moments/{n}/{key}": x for n, kept in state.items() for key, x in kept.items()}

    def load_checkpoint_state(self, kept: Tensors) -> None:
        self._moments = {name: value.clone() for name, value in under("moments/", kept).items()}

    def _placement(self) -> dict[str, Any]:
        if (rank_info := current_team().rank_info).size == 1:
            return super()._placement()
        strategy = DDPStrategy(cluster_environment=_Joined(rank_info), broadcast_buffers=False)
        return {"strategy": strategy, "num_nodes": rank_info.size}

    def _spread(self, fit: Callable[[], None], checkpoint: Path | None) -> None:
        current_team().together(fit, Path() if checkpoint is None else checkpoint.parent)
