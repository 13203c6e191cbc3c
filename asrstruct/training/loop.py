"""Lightning modules that count their own steps, and go on from a checkpoint after a kill."""

from __future__ import annotations

import logging
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException
from safetensors.torch import load_file

from asrstruct.cluster.team import current_team
from asrstruct.io.atomic import atomic_file
from asrstruct.io.progress import progress
from asrstruct.io.sharding import Tensors
from asrstruct.io.tensor_file import is_whole, json_tensor, json_value, under, write_tensors
from asrstruct.kernels.precision import has_bf16
from asrstruct.kernels.transfers import CPU, moved
from asrstruct.training.logs import for_stage, row_interval

_logger = logging.getLogger(__name__)
PRECISIONS = ("32-true", "bf16-mixed", "16-mixed")


def best_precision(device: torch.device) -> str:
    return "bf16-mixed" if has_bf16(device) else "32-true"


class _Numbers:
    def __init__(self, numbers: range) -> None:
        self._numbers = numbers

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[int]:
        yield from self._numbers


class _AfterStep(Callback):
    def __init__(self, call: Callable[[], None]) -> None:
        self._call = call

    def on_train_batch_end(self, *_: Any) -> None:
        self._call()


class _Rows(Callback):
    """Logs a step at each interval and at each epoch's end. To Lightning, a stage is one epoch."""

    def __init__(self, every: int) -> None:
        self._every = every

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        # Lightning numbers its rows by this count, which must go on from the checkpoint.
        trainer.fit_loop.epoch_loop.on_load_checkpoint({"_batches_that_stepped": module.done + 1})
        if not module.done:
            module.log_once(module.epoch_metrics(0))

    def on_train_batch_start(self, trainer: Any, module: Any, *_: Any) -> None:
        step = module.done + 1
        trainer.log_every_n_steps = int(step % self._every == 0 or step % module.steps == 0)

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        epoch = -(-module.done // module.steps)
        if trainer.log_every_n_steps:
            module.log_dict({"epoch": epoch, **module.step_metrics})
        if module.done % module.steps == 0:
            # Loggers get these apart, since Lightning would repeat them in every later row.
            module.log_dict(metrics := module.epoch_metrics(epoch), logger=False)
            module.log_once(metrics)


class Steps(LightningModule):
    """``epochs`` of ``steps`` each. A step must depend only on its number and on the state.

    The state is ``state_dict``, the JSON values of ``notes``, and what ``checkpoint_state`` gives.
    A checkpoint is a safetensors file of those. A step leaves what it logs in ``step_metrics``.
    """

    def __init__(self, epochs: int, steps: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.epochs, self.steps, self.done = epochs, steps, 0
        self.notes: dict[str, Any] = {}
        self.step_metrics: dict[str, float] = {}
        self.row_interval: int | None = None

    @property
    def can_be_saved(self) -> bool:
        """Whether the state is up to date. It must be at the end of each epoch."""
        return True

    def configure_optimizers(self) -> Any:
        return None

    def after_epoch(self, epoch: int) -> None:
        """Called with 0 before the first step."""

    def epoch_metrics(self, epoch: int) -> dict[str, float]:
        """What is logged after ``after_epoch``."""
        return {}

    def log_once(self, metrics: dict[str, float]) -> None:
        """Give the loggers a row of its own, at the present step."""
        for logger in self.loggers if metrics else ():
            logger.log_metrics({"epoch": self.done // self.steps, **metrics}, self.done)
            logger.save()

    def checkpoint_state(self) -> Tensors:
        return {}

    def load_checkpoint_state(self, kept: Tensors) -> None:
        """Restore what ``checkpoint_state`` gave."""

    def _placement(self) -> dict[str, Any]:
        """One process, even inside a cluster job, which Lightning would otherwise detect."""
        return {"plugins": [LightningEnvironment()]}

    def _save(self, checkpoint: Path) -> None:
        tensors = {f"weights/{name}": x.clone() for name, x in self.state_dict().items()}
        tensors |= {f"kept/{name}": x for name, x in self.checkpoint_state().items()}
        tensors = moved(tensors, CPU)
        with atomic_file(checkpoint) as partial:
            write_tensors(partial, tensors | {"notes": json_tensor([self.done, self.notes])})

    def _resume(self, label: str, checkpoint: Path) -> None:
        if not is_whole(checkpoint):
            _logger.warning("%s: damaged, so %s starts again", checkpoint, label)
            return
        tensors = load_file(checkpoint)
        self.done, self.notes = json_value(tensors["notes"])
        self.load_state_dict(under("weights/", tensors))
        self.load_checkpoint_state(under("kept/", tensors))
        _logger.info("%s: resuming after step %d of %d", label, self.done, self.epochs * self.steps)

    def run(
        self, label: str, device: torch.device, checkpoint: Path | None, precision: Any = "32-true"
    ) -> None:
        """Take the steps that the checkpoint has not."""
        if checkpoint is not None and checkpoint.exists():
            self._resume(label, checkpoint)
        if self.done < self.epochs * self.steps:
            self.row_interval = row_interval()  # which the other ranks are sent
            self._spread(lambda: self._fit(label, device, checkpoint, precision), checkpoint)
        self.to(device)

    def _spread(self, fit: Callable[[], None], checkpoint: Path | None) -> None:
        fit()

    def _fit(
        self, label: str, device: torch.device, checkpoint: Path | None, precision: Any
    ) -> None:
        team, left, saved = (
            current_team(),
            range(self.done, self.epochs * self.steps),
            time.monotonic(),
        )
        if not self.done:
            self.to(device).after_epoch(0)

        def after_step() -> None:
            nonlocal saved
            self.done += 1
            _logger.debug("step %d of %s", self.done, label)
            if self.done % self.steps == 0:
                self.after_epoch(self.done // self.steps)
            due = self.can_be_saved and time.monotonic() >= saved + team.settings.checkpoint_seconds
            if checkpoint and not team.rank_info.rank and (due or self.done == left.stop):
                self._save(checkpoint)
                saved = time.monotonic()
            advance()

        for name in ("lightning.pytorch", "lightning.fabric"):
            logging.getLogger(name).setLevel(logging.ERROR)
        with progress(label, len(left)) as advance, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            every, loggers, callbacks = for_stage(label)
            rows: list[Callback] = [_Rows(every)] if loggers or callbacks else []
            trainer = Trainer(
                accelerator=device.type,
                devices=[torch.cuda.current_device()] if device.type == "cuda" else 1,
                min_epochs=1,  # so that no callback can stop it early
                max_epochs=1,
                precision=precision,
                callbacks=[_AfterStep(after_step), *rows, *callbacks],
                logger=loggers,
                enable_checkpointing=False,
                enable_progress_bar=any(isinstance(one, ProgressBar) for one in callbacks),
                enable_model_summary=False,
                use_distributed_sampler=False,
                **self._placement(),
            )
            _fit_or_stop(trainer, self, _Numbers(left))


def _fit_or_stop(trainer: Trainer, module: LightningModule, batches: _Numbers) -> None:
    """Lightning would exit with status 0 on SIGTERM, and with 1 on Ctrl-C."""
    interrupt = signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(module, batches)
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if not trainer.interrupted or stop.code == 128 + signal.SIGTERM:
            raise
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, interrupt)
        raise KeyboardInterrupt from None
