"""Gradient descent under Lightning's DDP, in which the ranks share out every batch."""

from __future__ import annotations

import random
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from asrstruct.cluster.ranks import RankInfo, all_gather
from asrstruct.cluster.team import own_team
from asrstruct.io.sharding import Tensors
from asrstruct.io.tensor_file import under
from asrstruct.training.loop import Steps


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


class Descent(Steps):
    """Each step is on one of the ``steps`` batches, in an order that is drawn for each epoch.

    All ranks take all steps, and each step has its own random stream. So neither the number of
    ranks nor a kill changes the result. ``totals`` holds each epoch's sums of what ``loss`` counts.
    """

    def __init__(self, epochs: int, steps: int, seed: int) -> None:
        super().__init__(epochs, steps)
        self.automatic_optimization, self._seed = True, seed
        self.notes["totals"] = [{} for _ in range(epochs)]
        self._moments: Tensors = {}
        self._optimizer: torch.optim.Optimizer | None = None

    @property
    def totals(self) -> list[dict[str, float]]:
        return self.notes["totals"]

    def loss(self, epoch: int, batch: int, rank_info: RankInfo) -> tuple[Tensor, dict[str, Any]]:
        """This rank's term of the batch's loss, and of any counts. Epochs start at 1."""
        raise NotImplementedError

    def optimizer(self) -> torch.optim.Optimizer:
        raise NotImplementedError

    def _learning(self) -> list[Tensor]:
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def training_step(self, step: int) -> Tensor:
        epoch, position, rank_info = *divmod(step, self.steps), own_team().rank_info
        seed = int(np.random.SeedSequence([self._seed, step]).generate_state(1)[0])
        # torch.manual_seed would record a traceback for each kind of device that is not in use.
        torch.default_generator.manual_seed(seed)
        if self.device.type == "cuda":
            torch.cuda.manual_seed(seed)
        batch = _order(self._seed + epoch + 1, self.steps)[position]
        loss, counts = self.loss(epoch + 1, batch, rank_info)
        terms = all_gather({"loss": loss.item(), **counts}, rank_info.size)
        for term in terms:
            for name, value in term.items():
                self.totals[epoch][name] = self.totals[epoch].get(name, 0) + value
        assert self._optimizer is not None
        rate = self._optimizer.param_groups[0]["lr"]
        self.step_metrics = {"loss": sum(term["loss"] for term in terms), "learning_rate": rate}
        if rank_info.size == 1:
            return loss
        # DDP takes the ranks' mean, and waits for a gradient of every parameter from each.
        return rank_info.size * loss + 0 * sum(p.flatten()[:1].sum() for p in self._learning())

    def epoch_metrics(self, epoch: int) -> dict[str, float]:
        return {"epoch_loss": self.totals[epoch - 1]["loss"]} if epoch else {}

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        for parameter in self._learning():
            if parameter.grad is None:  # as it would be with several ranks
                parameter.grad = torch.zeros_like(parameter)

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
        if (rank_info := own_team().rank_info).size == 1:
            return super()._placement()
        strategy = DDPStrategy(cluster_environment=_Joined(rank_info), broadcast_buffers=False)
        return {"strategy": strategy, "num_nodes": rank_info.size}

    def _spread(self, fit: Callable[[], None], checkpoint: Path | None) -> None:
        own_team().together(fit, Path() if checkpoint is None else checkpoint.parent)
