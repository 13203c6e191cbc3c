"""A few steps of Adam through a network, its segment scores and a CRF."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from asrstruct.experiment.doctor.devices import timed
from asrstruct.experiment.doctor.verdicts import Failure
from asrstruct.segmental import HmmSet, SegmentCRF, segment_scores

_BATCH, _FRAMES, _DIM, _WIDTH, _UNITS, _STATES, _DURATION, _STEPS = 8, 100, 40, 64, 12, 3, 10, 4


class _Network(nn.Module):
    """A convolution, a recurrent layer and a product, which on a GPU need cuDNN and cuBLAS."""

    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Conv1d(_DIM, _WIDTH, 3, padding=1)
        self.recurrent = nn.LSTM(_WIDTH, _WIDTH, batch_first=True)
        self.last = nn.Linear(_WIDTH, _UNITS * _STATES)

    def forward(self, features: Tensor) -> Tensor:
        return self.last(self.recurrent(self.first(features).relu().mT)[0]).log_softmax(2)


def train(device: torch.device) -> str:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        network, features = _Network(), torch.randn(_BATCH, _DIM, _FRAMES)
    hmms, starts = HmmSet.left_to_right(_UNITS, _STATES), range(0, _FRAMES, _DURATION)
    paths = [[(start % _UNITS, start, start + _DURATION) for start in starts]] * _BATCH

    def loss() -> Tensor:
        scores = segment_scores(network(features), hmms, None, 2 * _DURATION)
        return -SegmentCRF(scores).log_prob(paths).mean()

    network, features = network.to(device), features.to(device)
    optimizer = torch.optim.Adam(network.parameters(), 0.01)

    def step() -> float:
        optimizer.zero_grad()
        (value := loss()).backward()
        optimizer.step()
        return value.item()

    losses, times = zip(*(timed(step, device) for _ in range(_STEPS)), strict=True)
    course = f"from {losses[0]:.2f} to {losses[-1]:.2f} in {_STEPS} steps"
    if not (all(map(math.isfinite, losses)) and losses[-1] < losses[0]):
        raise Failure(f"the loss should fall, but went {course}")
    return f"{min(times):.1f} ms a step; the loss fell {course}"
