"""Train one encoder on AN4's phones under CTC and under the losses of ``asrstruct.nn``.

    python scripts/compare_losses.py --out DIR [--root AN4] [--seeds 0 1 2]

A first stage trains from scratch, under CTC or CML. A second goes on from there, under CTC again,
or under the large-margin or MBR loss. The losses of a stage get the same epochs, and CTC at least
as many trials. The first seed's development errors choose among the trials, and each model's choose
its insertion penalty. Finished trainings are kept in DIR, so the script resumes.
"""

from __future__ import annotations

import argparse
import json
import math
import random
import statistics
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from asrstruct.audio.reader import read_audio
from asrstruct.corpora.an4_phones import prepare
from asrstruct.data.manifest import Utterance
from asrstruct.evaluation.word_errors import count_errors
from asrstruct.frontend.spectral import FeatureConfig, compute_features
from asrstruct.io.atomic import write_text
from asrstruct.io.tensor_file import write_tensors
from asrstruct.nn import CmlLoss, Decoder, MarginLoss, MbrLoss
from asrstruct.segmental import HmmSet

FILTERS, STACKED, MAX_DURATION, BATCH = 40, 3, 14, 8
# Unit 0 is CTC's blank, and the other losses' silence.
PAUSE = 0
COST = "exact"
PENALTIES = (0.0, 0.5, -0.5, 1.0, -1.0, 2.0, -2.0, 3.0, -3.0, 4.0)


class Trial(NamedTuple):
    """In a first stage, ``scale`` is CML's self-loop, or a factor on the odds that CTC's blank
    starts with. In a second, it is the margin or MBR's temperature."""

    loss: str
    rate: float
    scale: float = 1.0


_TRIED = {
    ("ctc",): [(2e-3,), (5e-3,), (1.2e-2,), (2.5e-2,), (5e-3, 0.001), (1.2e-2, 0.001)],
    ("cml",): [(5e-3, 0.6), (5e-3, 0.9), *((1.2e-2, loop) for loop in (0.6, 0.9, 0.99, 0.999))],
    ("ctc", "ctc"): [(5e-4,), (1.5e-3,), (4e-3,), (1e-2,)],
    ("cml", "margin"): [(1.5e-3, 2.0), (1.5e-3, 5.0), (4e-3, 2.0)],
    ("cml", "mbr"): [(1.5e-3, 1.0), (1.5e-3, 2.0), (4e-3, 1.0)],
}
SYSTEMS = {losses: [Trial(losses[-1], *x) for x in tried] for losses, tried in _TRIED.items()}


class Batch(NamedTuple):
    frames: Tensor
    targets: Tensor
    lengths: Tensor
    target_lengths: Tensor


def batches(utterances: Sequence[Utterance], phones: list[str]) -> list[Batch]:
    """Utterances of like length, as (batch, frames, stacked, filters) at 30 ms a frame."""
    config = FeatureConfig(16000, "fbank", FILTERS, deltas=0, normalize="mean_variance")
    examples = []
    for utterance in utterances:
        frames = compute_features(read_audio(utterance.audio, 16000)[0], config)
        frames = frames[: len(frames) // STACKED * STACKED].view(-1, STACKED, FILTERS)
        examples.append((frames, torch.tensor([phones.index(p) for p in utterance.words])))
    examples.sort(key=lambda example: len(example[0]))
    made = []
    for first in range(0, len(examples), BATCH):
        parts = [list(part) for part in zip(*examples[first : first + BATCH], strict=True)]
        sizes = (torch.tensor([len(one) for one in part]) for part in parts)
        made.append(Batch(*(pad_sequence(part, batch_first=True) for part in parts), *sizes))
    return made


class Encoder(nn.Module):
    """Residual dilated convolutions that see 0.8 s, with SpecAugment in training."""

    def __init__(self, outputs: int, width: int = 128) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(STACKED * FILTERS, width), nn.Linear(width, outputs)
        self.dilations = (1, 2, 3, 4, 2, 1)
        self.layers = nn.ModuleList(nn.Linear(3 * width, width) for _ in self.dilations)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in self.dilations)

    def forward(self, frames: Tensor) -> Tensor:
        batch, length = frames.shape[:2]
        if self.training:
            for size, most, shape in [(FILTERS, 8, (batch, 1, 1, -1))] * 2 + [
                (length, 4, (batch, -1, 1, 1))
            ] * (1 + length // 50):
                places = torch.arange(size) - torch.randint(size, (batch, 1))
                masked = (places >= 0) & (places < torch.randint(most + 1, (batch, 1)))
                frames = frames.masked_fill(masked.view(shape), 0.0)
        hidden = self.first(frames.flatten(2))
        for step, layer, norm in zip(self.dilations, self.layers, self.norms, strict=True):
            padded = nn.functional.pad(norm(hidden), (0, 0, step, step))
            context = torch.cat([padded[:, i * step : i * step + length] for i in range(3)], 2)
            hidden = hidden + layer(context).relu()
        return self.last(hidden).log_softmax(2)


def hmms_of(encoder: Encoder, trials: Sequence[Trial]) -> HmmSet:
    self_loop = 0.0 if trials[0].loss == "ctc" else trials[0].scale
    return HmmSet.left_to_right(encoder.last.out_features, 1, self_loop)


def train(
    encoder: Encoder, data: list[Batch], trials: Sequence[Trial], epochs: int, seed: int
) -> None:
    hmms, trial = hmms_of(encoder, trials), trials[-1]
    options = {"reduction": "sum", "silence": PAUSE}
    loss = {
        "ctc": lambda scores, *rest: nn.functional.ctc_loss(
            scores.transpose(0, 1), *rest, blank=PAUSE, reduction="sum"
        ),
        "cml": CmlLoss(hmms, MAX_DURATION, **options),
        "margin": MarginLoss(hmms, MAX_DURATION, margin=trial.scale, cost=COST, **options),
        "mbr": MbrLoss(hmms, MAX_DURATION, temperature=trial.scale, cost=COST, **options),
    }[trial.loss]
    if len(trials) == 1 and trial.loss == "ctc":
        encoder.last.bias.data[PAUSE] += math.log(trial.scale)
    optimiser = torch.optim.AdamW(encoder.parameters(), weight_decay=0.1, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, trial.rate, epochs * len(data), pct_start=0.15
    )
    order = random.Random(seed)
    encoder.train()
    for _ in range(epochs):
        for frames, *rest in order.sample(data, len(data)):
            optimiser.zero_grad()
            loss(encoder(frames), *rest).backward()
            nn.utils.clip_grad_norm_(encoder.parameters(), 1.0)
            optimiser.step()
            schedule.step()


def error_rate(
    outputs: list[Tensor], data: list[Batch], hmms: HmmSet | None, penalty: float
) -> float:
    """Of the best path. Its ``penalty`` is added to CTC's blank, or taken from each segment."""
    units, errors = outputs[0].shape[2], 0
    costs = torch.full((units + 1, units + 1), -penalty)
    decoder = hmms and Decoder(hmms, MAX_DURATION, silence=PAUSE, bigram=costs)
    for scores, (_, targets, lengths, counts) in zip(outputs, data, strict=True):
        if decoder is None:
            best = (scores + penalty * (torch.arange(units) == PAUSE)).argmax(2)
            runs = (row[:n].unique_consecutive() for row, n in zip(best, lengths, strict=True))
            found = [row[row != PAUSE].tolist() for row in runs]
        else:
            found = [[segment.unit for segment in path] for path in decoder(scores, lengths)]
        for units_found, target, count in zip(found, targets, counts, strict=True):
            pair = ([str(unit) for unit in row] for row in (target[:count].tolist(), units_found))
            errors += count_errors(*pair).errors
    return 100 * errors / sum(int(batch.target_lengths.sum()) for batch in data)


class Comparison:
    def __init__(self, args: argparse.Namespace) -> None:
        corpus = prepare(args.out, root=args.root)
        self.phones = ["", *sorted({phone for u in corpus.train for phone in u.words})]
        parts = (corpus.train, corpus.dev, corpus.test["test"])
        self.train, self.dev, self.test = (batches(part, self.phones) for part in parts)
        self.out, self.epochs = args.out, args.epochs

    def _stem(self, trials: Sequence[Trial], seed: int) -> str:
        stages = ("-".join(map(str, (*t, n))) for t, n in zip(trials, self.epochs, strict=False))
        return f"{self.out / '+'.join(stages)}-seed{seed}"

    def _error(
        self, encoder: Encoder, data: list[Batch], trials: Sequence[Trial], *penalties: float
    ) -> list[float]:
        with torch.no_grad():
            outputs = [encoder.eval()(batch.frames) for batch in data]
        hmms = None if trials[0].loss == "ctc" else hmms_of(encoder, trials)
        return [error_rate(outputs, data, hmms, penalty) for penalty in penalties]

    def _encoder(self, trials: Sequence[Trial], seed: int) -> Encoder:
        torch.manual_seed(seed + 1000 * len(trials))
        encoder = Encoder(len(self.phones))
        if trials:
            encoder.load_state_dict(load_file(f"{self._stem(trials, seed)}.safetensors"))
        return encoder

    def trained(self, trials: Sequence[Trial], seed: int) -> dict[str, float]:
        """Run the last of these stages, after the earlier ones, and tune on development data."""
        stem = self._stem(trials, seed)
        if not (record := Path(f"{stem}.json")).exists():
            encoder, started = self._encoder(trials[:-1], seed), time.process_time()
            train(encoder, self.train, trials, self.epochs[len(trials) - 1], seed)
            found = {"seconds": time.process_time() - started}
            errors = self._error(encoder, self.dev, trials, *PENALTIES)
            found |= {"dev": min(errors), "penalty": PENALTIES[errors.index(min(errors))]}
            write_tensors(Path(f"{stem}.safetensors"), encoder.state_dict())
            write_text(record, json.dumps(found))
            print(Path(stem).name, found, flush=True)
        return json.loads(record.read_text())

    def tested(self, trials: Sequence[Trial], seed: int) -> dict[str, float]:
        found = self.trained(trials, seed)
        encoder = self._encoder(trials, seed)
        return found | {"test": self._error(encoder, self.test, trials, found["penalty"])[0]}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--root", type=Path, help="an AN4 tree; by default it is downloaded")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--epochs", type=int, nargs=2, default=[20, 8], help="of the two stages")
    parser.add_argument("--tune-only", action="store_true", help="leave the test set alone")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    comparison, chosen = Comparison(args), {(): ()}
    for losses, trials in SYSTEMS.items():
        candidates = [(*chosen[losses[:-1]], trial) for trial in trials]
        chosen[losses] = min(candidates, key=lambda x: comparison.trained(x, args.seeds[0])["dev"])
    if args.tune_only:
        return
    results = {x: [comparison.tested(chosen[x], seed) for seed in args.seeds] for x in SYSTEMS}
    print("| Loss | Rate, scale | Dev | Test | Test, by seed | CPU s |\n|---|---|--:|--:|---|--:|")
    for losses, runs in results.items():
        dev, test, seconds = (
            statistics.mean(r[k] for r in runs) for k in ("dev", "test", "seconds")
        )
        each, (_, rate, scale) = ", ".join(f"{r['test']:.1f}" for r in runs), chosen[losses][-1]
        cells = f"{rate:g}, {scale:g} | {dev:.1f} | {test:.1f} | {each} | {seconds:.0f}"
        print(f"| {', then '.join(losses)} | {cells} |")


if __name__ == "__main__":
    main()
