"""Time ``segment_scores``, forward and backward, against a well-batched eager torch recursion."""

from __future__ import annotations

import argparse
import math
import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.segmental import HmmSet, segment_scores

SELF_LOOP = 0.6
# torch.logaddexp has NaN gradients at -inf, so the eager recursion uses a finite log-zero.
LOG_ZERO = -1e30


def eager_scores(emissions: Tensor, units: int, states: int, durations: int) -> Tensor:
    """One step for each duration, over all utterances, starts, units and states at once."""
    batch, frames, _ = emissions.shape
    emitted = emissions.view(batch, frames, units, states)
    emitted = pad(emitted, (0, 0, 0, 0, 0, durations), value=LOG_ZERO)
    stay, leave = math.log(SELF_LOOP), math.log1p(-SELF_LOOP)
    forward = pad(emitted[:, :frames, :, :1], (0, states - 1), value=LOG_ZERO)
    scores = [forward[..., -1]]
    for extent in range(1, durations):
        moved = pad(forward[..., :-1] + leave, (1, 0), value=LOG_ZERO)
        forward = torch.logaddexp(forward + stay, moved) + emitted[:, extent : extent + frames]
        scores.append(forward[..., -1])
    return torch.stack(scores, 2) + leave


def measure(
    function: Callable[[Tensor], Tensor], emissions: Tensor, seed: Tensor, repeats: int
) -> tuple[float, Tensor, Tensor]:
    """The median seconds of a forward and backward pass after a warm-up, and their results."""
    seconds = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        scores = function(emissions)
        (gradient,) = torch.autograd.grad(scores, emissions, seed)
        if emissions.is_cuda:
            torch.cuda.synchronize()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds[1:]), scores.detach(), gradient


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--shape", type=int, nargs=5, default=[16, 200, 100, 12, 16], metavar=tuple("BTDVS")
    )
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    batch, frames, durations, units, states = args.shape

    torch.manual_seed(0)
    emissions = torch.randn(batch, frames, units * states, device=args.device).requires_grad_()
    hmms = HmmSet.left_to_right(units, states, SELF_LOOP)
    possible = segment_scores(emissions.detach(), hmms, None, durations).isfinite()
    seed = torch.rand(possible.shape, device=args.device) * possible
    ours = measure(
        lambda e: segment_scores(e, hmms, None, durations), emissions, seed, args.repeats
    )
    eager = measure(
        lambda e: eager_scores(e, units, states, durations), emissions, seed, args.repeats
    )
    torch.testing.assert_close(ours[1][possible], eager[1][possible], rtol=1e-4, atol=1e-3)
    torch.testing.assert_close(ours[2], eager[2], rtol=1e-3, atol=1e-3)
    print(f"B{batch} T{frames} D{durations} V{units} S{states}, {torch.get_num_threads()} threads")
    print(f"eager torch     {eager[0] * 1e3:8.1f} ms")
    print(f"segment_scores  {ours[0] * 1e3:8.1f} ms, {eager[0] / ours[0]:.1f} times as fast")


if __name__ == "__main__":
    main()
