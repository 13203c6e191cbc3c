"""The benchmark's case for the losses of ``asrstruct.nn``."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from benchmark_harness import CASES, Bench, Row, Shape, agree, case, with_gradients
from torch import Tensor

from asrstruct.nn import CmlLoss, MarginLoss, MbrLoss
from asrstruct.segmental import HmmSet, segment_scores


@case()
def losses(bench: Bench, shape: Shape) -> Iterator[Row]:
    """Forward and backward from logits, against log_softmax and ctc_loss.

    Targets have 60 to 100 labels for 340 frames of one-state units, and in proportion otherwise.
    """
    hmms = HmmSet.left_to_right(shape.units, shape.states)
    logits = bench.random(shape.batch, shape.frames, hmms.num_pdfs)
    fewest, most = (shape.frames * labels // (340 * shape.states) for labels in (60, 100))
    fewest = max(fewest, -(-shape.frames // shape.durations))
    counts = torch.randint(fewest, max(fewest, most) + 1, (shape.batch,))
    targets = torch.randint(1, shape.units, (shape.batch, int(counts.max())), device=bench.device)
    rest = (targets, torch.full_like(counts, shape.frames), counts)

    def ctc(logits: Tensor) -> Tensor:
        emissions = logits.log_softmax(2).transpose(0, 1)
        return torch.nn.functional.ctc_loss(emissions, *rest, reduction="none")

    theirs = bench.measure(with_gradients(ctc, [logits]))
    yield theirs.row("log_softmax and ctc_loss")
    bigram = torch.zeros(shape.units + 1, shape.units + 1)
    settings = (hmms, shape.durations, "none")
    contenders = {
        "CmlLoss": CmlLoss(*settings),
        "CmlLoss with a bigram": CmlLoss(*settings, bigram=bigram),
        "CmlLoss with a boost": CmlLoss(*settings, boost=1.0),
        "MarginLoss": MarginLoss(*settings),
        "MbrLoss": MbrLoss(*settings),
    }
    for name, loss in contenders.items():
        ours = bench.measure(with_gradients(lambda x, f=loss: f(x, *rest), [logits]))
        scored = with_gradients(
            lambda x, f=loss: f(segment_scores(x, hmms, None, shape.durations), *rest), [logits]
        )
        finding = f"{ours.seconds / theirs.seconds:.2f} times CTC's time"
        yield ours.row(name, finding, agree(ours.result, scored()))


CASES["losses"].shapes.append(Shape(14, 340, 14, 43, 1))
