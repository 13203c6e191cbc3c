"""Running a Lightning module quietly, with our own progress display."""

from __future__ import annotations

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from asrstruct.experiment.progress import progress


class Epochs:
    """Batches for Lightning, made by ``epoch(number)``, ``steps`` of them each time."""

    def __init__(self, epoch: Callable[[int], Iterator[Any]], steps: int) -> None:
        self._epoch, self._steps, self._started = epoch, steps, 0

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[Any]:
        self._started += 1
        yield from self._epoch(self._started)


class _Advance(Callback):
    def __init__(self, advance: Callable[[], None]) -> None:
        self._advance = advance

    def on_train_batch_end(self, *_: Any) -> None:
        self._advance()


def with_decay(optimizer: torch.optim.Optimizer, steps: int) -> Any:
    """For ``configure_optimizers``: a short warm-up, then a straight line down to zero."""
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / (0.05 * steps + 1), 1 - step / steps)
    )
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def fit(
    label: str,
    module: LightningModule,
    batches: Epochs,
    epochs: int,
    device: torch.device,
    precision: Any = "32-true",
) -> None:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    interrupt = signal.getsignal(signal.SIGINT)
    with progress(label, epochs * len(batches)) as advance, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        trainer = Trainer(
            accelerator=device.type,
            devices=1 if device.index is None or device.type == "cpu" else [device.index],
            max_epochs=epochs,
            precision=precision,
            callbacks=[_Advance(advance)],
            # One process, even inside a cluster job, which Lightning would otherwise detect.
            plugins=[LightningEnvironment()],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        try:
            trainer.fit(module, batches)
        except SIGTERMException:
            # Lightning would exit with status 0, as if the run had finished.
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit:
            if not trainer.interrupted:
                raise
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, interrupt)
            raise KeyboardInterrupt from None
    module.to(device)
