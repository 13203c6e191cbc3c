"""Running a mixture's chain under Lightning, with a checkpoint after each sweep."""

from __future__ import annotations

import json
import logging
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from safetensors import SafetensorError, safe_open
from safetensors.numpy import load_file, save

from asrstruct.experiment.fitting import Epochs, fit
from asrstruct.formats.atomic import atomic_file
from asrstruct.heads.mixture import Sample
from asrstruct.learning.gibbs import Sampler, Sampling, State

_logger = logging.getLogger(__name__)


class Chain(LightningModule):
    """``trace`` has an entry for each sweep, and ``samples`` those that are kept.

    Each sweep has its own random stream, so a resumed chain ends as an unbroken one does.
    """

    def __init__(self, sampler: Sampler, settings: Sampling, seed: int, checkpoint: Path) -> None:
        super().__init__()
        self.automatic_optimization = False
        self._sampler, self._settings = sampler, settings
        self._seed, self._checkpoint = seed, checkpoint
        self.state = sampler.start(np.random.default_rng([seed, 0]))
        self.trace: list[dict[str, Any]] = []
        self.samples: list[Sample] = []

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, sweep: int) -> None:
        random = np.random.default_rng([self._seed, sweep])
        self.state = self._sampler.sweep(self.state, random, sweep <= self._settings.burn_in)
        self.trace.append(
            {
                "experts": len(self.state.offsets),
                "sizes": sorted(self.state.sizes.tolist(), reverse=True),
                "objective": self._sampler.objective(self.state),
                "concentration": self.state.concentration,
            }
        )
        if self._settings.keeps(sweep):
            self.samples.append(self._sampler.sample(self.state))
        self._save()

    def _save(self) -> None:
        arrays = {name: np.asarray(value) for name, value in self.state._asdict().items()}
        for number, sample in enumerate(self.samples):
            arrays |= {f"{number}.{name}": value for name, value in sample._asdict().items()}
        with atomic_file(self._checkpoint) as partial:
            partial.write_bytes(save(arrays, {"trace": json.dumps(self.trace)}))

    def _resume(self, label: str) -> None:
        try:
            arrays = load_file(self._checkpoint)
            with safe_open(self._checkpoint, "numpy") as file:
                self.trace = json.loads(file.metadata()["trace"])
        except SafetensorError:
            _logger.warning("%s: damaged, so the chain starts again", self._checkpoint)
            return
        assignments, offsets, *numbers = (arrays[name] for name in State._fields)
        self.state = State(assignments, offsets, *(number.item() for number in numbers))
        self.samples = [
            Sample(*(arrays[f"{number}.{name}"] for name in Sample._fields))
            for number in range(sum(name.endswith(".sizes") for name in arrays))
        ]
        _logger.info("%s: resuming after sweep %d", label, len(self.trace))

    def run(self, label: str) -> None:
        """The sampler is sequential, and runs on the CPU whatever the run's device."""
        if self._checkpoint.exists():
            self._resume(label)
        if left := range(len(self.trace) + 1, self._settings.sweeps + 1):
            fit(label, self, Epochs(lambda _: iter(left), len(left)), 1, torch.device("cpu"))
