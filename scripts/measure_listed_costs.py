"""Measure the constants by which ``listed_segment_scores`` chooses its method.

Random requests are timed forward and backward, in float32 on one thread, by each method with the
Numba and the plain bodies. The constants are fitted on half of the requests, by non-negative least
squares on relative errors. The other half shows how much time the choice loses, with the new
constants and with those in ``asrstruct/segmental/listed_costs.py``.
"""

import argparse
import contextlib
import math
import random
import time

import numpy as np
import torch
from scipy.optimize import nnls

from asrstruct.kernels.dispatch import plain_kernels
from asrstruct.kernels.structures import Segments
from asrstruct.segmental import HmmSet, listed_segment_scores
from asrstruct.segmental.listed_costs import NANOSECONDS, Request

SLOWEST = 0.6e9


def random_request(rng: random.Random) -> tuple[HmmSet, Request]:
    """Arcs of about one duration, each with all boundaries within a few frames of its own."""

    def between(low: int, high: int) -> int:
        return round(math.exp(rng.uniform(math.log(low), math.log(high))))

    batch, units, states, duration = between(1, 4), between(1, 12), between(1, 16), between(8, 6000)
    frames, arcs, slack = duration * between(2, 6), between(1, 1000), rng.choice([0, 0, 1, 3])
    shifts = torch.arange(2 * slack + 1)
    start = torch.randint(frames - duration - 6, (arcs, 1, 1)) + shifts[:, None]
    extent = torch.randint(duration // 2 + 2, duration, (arcs, 1, 1)) + shifts - shifts[:, None]
    columns = torch.broadcast_tensors(
        torch.randint(batch, (arcs, 1, 1)), start, extent, torch.randint(units, (arcs, 1, 1))
    )
    hmms = HmmSet.left_to_right(units, states)
    segments = Segments(*(column.flatten() for column in columns))
    return hmms, Request(batch, frames, hmms.topology(torch.device("cpu")), segments)


def nanoseconds(name: str, hmms: HmmSet, request: Request) -> float:
    kernels, method = name.split()
    utterance, start, extent, unit = request.segments
    segments = torch.stack([utterance, unit, start, start + extent + 1], 1)
    emissions = torch.randn(request.batch, request.frames, hmms.num_pdfs, requires_grad=True)
    times = []
    with plain_kernels() if kernels == "plain" else contextlib.nullcontext():
        for _ in range(2 if kernels == "plain" else 3):
            before = time.process_time_ns()
            listed_segment_scores(emissions, hmms, segments, method=method).sum().backward()
            times.append(time.process_time_ns() - before)
    return min(times)


def counts(name: str, request: Request) -> np.ndarray:
    count = request.products if "products" in name else getattr(request, name.replace(" ", "_"))
    return np.array(count(), float)


def report_choices(label: str, constants: dict, trials: list) -> None:
    for kernels in ("kernel", "plain"):
        names = [f"{kernels} recursion", f"{kernels} products"]
        losses, wins = [], 0
        for request, times in trials:
            if all(name in times for name in names):
                chosen = min(names, key=lambda name: counts(name, request) @ constants[name])
                losses.append(times[chosen] / min(times[name] for name in names))
                wins += times[names[1]] < times[names[0]]
        if losses:
            print(
                f"{label}, {kernels} bodies: {len(losses)} requests, products faster in {wins}; "
                f"chosen / faster: mean {np.mean(losses):.2f}, worst {max(losses):.2f}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=120)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(args.seed)
    rng, trials = random.Random(args.seed), []
    for _ in range(args.requests):
        hmms, request = random_request(rng)
        quick = [
            name for name, each in NANOSECONDS.items() if counts(name, request) @ each < SLOWEST
        ]
        trials.append((request, {name: nanoseconds(name, hmms, request) for name in quick}))

    fitted = {}
    for name in NANOSECONDS:
        rows = np.array(
            [counts(name, r) / times[name] for r, times in trials[::2] if name in times]
        )
        scales = np.linalg.norm(rows, axis=0)
        fitted[name] = nnls(rows / scales, np.ones(len(rows)))[0] / scales
        print(f'    "{name}": ({", ".join(f"{each:.2g}" for each in fitted[name])}),')
    report_choices("new constants", fitted, trials[1::2])
    report_choices("current constants", NANOSECONDS, trials[1::2])


if __name__ == "__main__":
    main()
