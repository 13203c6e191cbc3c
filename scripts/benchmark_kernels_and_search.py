"""The speed of the second-order search on a phone loop, and of a generative Gram matrix."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from dataclasses import replace

import torch

from asrstruct.rational import GaussianHmm, GenerativeKernel
from asrstruct.spaces.dense import DenseSpace
from asrstruct.spaces.phone_graph import PhoneGraph
from asrstruct.spaces.second_order import SecondOrderSpace

_PHONES, _LONGEST, _FRAMES, _SEGMENTS = 48, 50, 500, 2000


def _seconds(call: Callable[[], object]) -> float:
    """Of a second call, which compiles nothing."""
    call()
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    torch.manual_seed(0)
    lexicon, lm = [[[phone]] for phone in range(_PHONES)], torch.randn(_PHONES + 1, _PHONES + 1)
    dense = DenseSpace.over(torch.tensor([_FRAMES]), _FRAMES, _LONGEST, lm)
    space = SecondOrderSpace.of(dense, lm, lexicon, PhoneGraph.of(lexicon), [8.0] * len(lm))
    scores = torch.randn(dense.scores.shape)
    for weight, case in (
        (-0.1, "a penalty on changes of rate"),
        (0.1, "a reward, which prunes nothing"),
    ):
        weights = {"scores": scores, "rate_weight": torch.tensor(weight)}
        seconds = _seconds(lambda fields=weights: replace(space, **fields).best_path())
        print(f"second-order search, {case}: {_FRAMES / 100 / seconds:.0f} times real time")

    segments = [torch.randn(20 + number % 41, 39) for number in range(_SEGMENTS)]
    kernel = GenerativeKernel([GaussianHmm.fit(segments[n:200:2], 3, 4) for n in range(2)])
    print(f"Gram matrix of {_SEGMENTS:,} segments: {_seconds(lambda: kernel(segments)):.1f} s")


if __name__ == "__main__":
    main()
