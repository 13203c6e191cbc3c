"""Running a mixture's chain under Lightning."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from asrstruct.heads.mixture import Sample
from asrstruct.io.sharding import SumShards, Tensors, sum_in_turn
from asrstruct.learning.gibbs import Sampler, Sampling, State
from asrstruct.training.loop import Steps


class Chain(Steps):
    """``trace`` has an entry for each sweep, and ``samples`` those that are kept.

    Each sweep has its own random stream, so a resumed chain ends as an unbroken one does.
    ``shared`` gives the way to share out the work of the sweep with some number.
    """

    def __init__(
        self,
        sampler: Sampler,
        settings: Sampling,
        seed: int,
        shared: Callable[[int], SumShards] = lambda _: sum_in_turn,
    ) -> None:
        super().__init__(settings.sweeps, 1)
        self._sampler, self._settings, self._seed, self._shared = sampler, settings, seed, shared
        self.state = sampler.start(np.random.default_rng([seed, 0]))
        self.notes["trace"] = []
        self.samples: list[Sample] = []

    @property
    def trace(self) -> list[dict[str, Any]]:
        return self.notes["trace"]

    def training_step(self, step: int) -> None:
        sweep = step + 1
        random = np.random.default_rng([self._seed, sweep])
        tuning = sweep <= self._settings.burn_in
        self.state = self._sampler.sweep(self.state, random, tuning, self._shared(sweep))
        experts, loss = {"experts": len(self.state.offsets)}, self._sampler.objective(self.state)
        sizes, alpha = sorted(self.state.sizes.tolist(), reverse=True), self.state.concentration
        self.trace.append({**experts, "sizes": sizes, "objective": loss, "concentration": alpha})
        self.step_metrics = {**experts, "loss": loss, "concentration": alpha}
        if self._settings.keeps(sweep):
            self.samples.append(self._sampler.sample(self.state))

    def checkpoint_state(self) -> Tensors:
        arrays = self.state._asdict()
        for number, sample in enumerate(self.samples):
            arrays |= {f"{number}.{name}": value for name, value in sample._asdict().items()}
        return {name: torch.from_numpy(np.array(value)) for name, value in arrays.items()}

    def load_checkpoint_state(self, kept: Tensors) -> None:
        arrays = {name: tensor.numpy().copy() for name, tensor in kept.items()}
        assignments, offsets, mean, *numbers = (arrays[name] for name in State._fields)
        self.state = State(assignments, offsets, mean, *(number.item() for number in numbers))
        self.samples = [
            Sample(*(arrays[f"{number}.{name}"] for name in Sample._fields))
            for number in range(sum(name.endswith(".sizes") for name in arrays))
        ]
