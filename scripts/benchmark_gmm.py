"""The speed of one Baum-Welch pass with its update, on generated frames of 39 values."""

from __future__ import annotations

import argparse
import random
import time
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from asrstruct.acoustic.baum_welch import BaumWelch, MixtureSettings
from asrstruct.acoustic.gmm import Gmm
from asrstruct.acoustic.inventory import Inventory
from asrstruct.data.features import FeatureConfig

_UTTERANCES, _WORDS, _STATES, _FRAMES_PER_STATE = 300, 16, 12, 4


class _Frames:
    def __init__(self, utterances: list[Tensor]) -> None:
        self._utterances, self.lengths = utterances, [len(own) for own in utterances]

    def batch(self, indices: Sequence[int]) -> tuple[Tensor, Tensor]:
        rows = [self._utterances[index] for index in indices]
        return pad_sequence(rows, batch_first=True), torch.tensor([len(row) for row in rows])


def measure(pdfs: int, gaussians: int) -> float:
    """Times real time: the best of three passes, after one that builds the HMMs."""
    draw, features = random.Random(0), FeatureConfig(16000)
    torch.manual_seed(0)
    chains = [[draw.sample(range(1, pdfs), _STATES)] for _ in range(2000)]
    inventory = Inventory([*map(str, range(2000))], chains, 1, [*range(pdfs)], [0.7] * pdfs)
    model = Gmm(inventory, features, gaussians)
    model.means.normal_()
    transcripts = [draw.sample(range(2000), _WORDS) for _ in range(_UTTERANCES)]
    utterances = []
    for words in transcripts:
        states = torch.tensor([chains[word][0] for word in words]).flatten()
        states = states.repeat_interleave(_FRAMES_PER_STATE)
        means = model.means[torch.randint_like(states, gaussians), states]
        utterances.append(means + torch.randn_like(means))
    frames, settings = _Frames(utterances), MixtureSettings(gaussians, 1, 20, 0.01, 20)
    passes = BaumWelch(settings, frames, transcripts, torch.device("cpu"))  # type: ignore[arg-type]
    times = []
    for _ in range(4):
        start = time.perf_counter()
        passes.improve(model)
        times.append(time.perf_counter() - start)
    return sum(frames.lengths) / features.frame_rate / min(times[1:])


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(f"{torch.get_num_threads()} threads; utterances of {_WORDS} words in 7.7 s")
    for pdfs, gaussians in ((250, 8), (3140, 16)):
        speed = measure(pdfs, gaussians)
        print(f"{pdfs:,} states of {gaussians} Gaussians: {speed:,.0f} times real time")


if __name__ == "__main__":
    main()
