"""The Lightning loggers and callbacks of a run's training stages."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.callbacks import DeviceStatsMonitor, LearningRateMonitor, ProgressBar
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger

from asrstruct.errors import InputError, require_positive

_MONITORS = (LearningRateMonitor, DeviceStatsMonitor)
_ON_DISK = (CSVLogger, TensorBoardLogger)


@dataclass(frozen=True)
class Logging:
    """The keys of ``logging`` in ``conf/config.yaml``, which explains them."""

    every_steps: int
    loggers: Mapping[str, partial]
    callbacks: Mapping[str, partial]

    def __post_init__(self) -> None:
        require_positive("logging", self, "every_steps")

    def check(self) -> None:
        """Make one of each, since a class may refuse its settings or lack its package."""
        for name, make in self.loggers.items():
            with _naming(f"logging.loggers.{name}"), TemporaryDirectory() as folder:
                logger = make(**_accepted(make, save_dir=folder, name="check"))
                if not isinstance(logger, Logger):
                    raise TypeError("_target_ must be a Lightning logger")
                if isinstance(logger, _ON_DISK):  # which read some settings only as they write
                    logger.log_metrics({"loss": 0.0}, 0)
                    logger.finalize("success")
        for name, make in self.callbacks.items():
            with _naming(f"logging.callbacks.{name}"):
                self._check_callback(make())

    def _check_callback(self, callback: object) -> None:
        if not isinstance(callback, Callback):
            raise TypeError("_target_ must be a Lightning callback")
        bases = (kind for kind in type(callback).__mro__ if kind is not Callback)
        is_built_in = any(kind.__module__.startswith("lightning.") for kind in bases)
        if is_built_in and not isinstance(callback, (*_MONITORS, ProgressBar)):
            raise TypeError(
                "a callback may only watch the training; of Lightning's, choose "
                "LearningRateMonitor, DeviceStatsMonitor or a progress bar"
            )
        if isinstance(callback, _MONITORS) and not self.loggers:
            raise TypeError("it needs one of logging.loggers")
        if isinstance(callback, DeviceStatsMonitor):
            import_module("psutil")


@contextmanager
def _naming(key: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The classes are not ours, and may raise anything.
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise InputError(f"{key}: {cause}") from None


def _accepted(make: partial, **settings: str) -> dict[str, str]:
    parameters = inspect.signature(make.func).parameters
    return {name: value for name, value in settings.items() if name in parameters}


# Nothing that is sent to another process refers to this, so the first rank alone logs.
_active = [(Logging(1, {}, {}), Path())]


@contextmanager
def logging_to(folder: Path, settings: Logging) -> Iterator[None]:
    """The stages that this process trains in the block are logged, and no others."""
    settings.check()
    _active.append((settings, folder.absolute()))
    try:
        yield
    finally:
        _active.pop()


def row_interval() -> int | None:
    """The steps between rows, if anything is logged."""
    settings = _active[-1][0]
    return settings.every_steps if settings.loggers or settings.callbacks else None


def for_stage(label: str) -> tuple[int, list[Any], list[Callback]]:
    """The steps between rows, and new loggers and callbacks."""
    (settings, folder), name = _active[-1], re.sub(r"[^\w+-]+", "-", label)
    loggers = [
        make(**_accepted(make, save_dir=str(folder), name=name) | make.keywords)
        for make in settings.loggers.values()
    ]
    for logger in loggers:
        if isinstance(logger, _ON_DISK):
            _ = logger.version  # Fixed before any of them writes, so that they share a folder.
    return settings.every_steps, loggers, [make() for make in settings.callbacks.values()]
