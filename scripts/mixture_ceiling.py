"""Measure the most that a mixture could gain: a head for each true kind of speech.

    python scripts/mixture_ceiling.py --kinds noise recipe=noisy_librispeech out=runs/noisy

The overrides are those of ``asrstruct train``, whose cached stages are used, or else built. Each
kind's head starts from the run's single head, and goes on training on that kind's lattices under a
prior that is centred there. Each development utterance is then decoded with the head of its kind.
As a control, one head goes on training on all the kinds together. For both, the prior's weight and
the epoch are chosen on the same development data, so both figures are optimistic. No test set is
decoded.
"""

import argparse
import copy
import logging
import re
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import torch

from asrstruct.cluster.cache import digest
from asrstruct.cluster.ranks import RankInfo
from asrstruct.cluster.team import lead
from asrstruct.errors import InputError
from asrstruct.experiment.config.sized_config import sized, starting_config
from asrstruct.experiment.pipeline import train_systems
from asrstruct.experiment.plan import Plan
from asrstruct.experiment.preparation import prepare
from asrstruct.experiment.run.evidence_set import EvidenceSet
from asrstruct.experiment.run.stored_set import stored
from asrstruct.io.text import read_lines
from asrstruct.learning.objective import Objective
from asrstruct.training.head import head_module

TOGETHER = "all together"
OF_CONDITION = {
    "condition": lambda condition: condition,
    "noise": lambda condition: re.sub(r".*, | -?\d+ dB", "", condition),
    "level": lambda condition: re.sub(r".* (?=-?\d+ dB|clean)", "", condition),
    "block": lambda condition: "ABCD"[2 * ("," in condition) + condition.endswith("dB")],
}


def kinds_of(utterances, how):
    """Each utterance's kind, by id: from its condition, or from a file of ids or speakers."""
    if how in OF_CONDITION:
        if not all(u.condition for u in utterances):
            raise InputError(f"--kinds {how}: this corpus names no conditions; give a file")
        return {u.id: OF_CONDITION[how](u.condition) for u in utterances}
    listed = {}
    for number, line in read_lines(Path(how)):
        if len(fields := line.split(maxsplit=1)) != 2:
            raise InputError(f"{how}:{number}: expected '<utterance or speaker> <kind>'")
        listed[fields[0]] = fields[1].strip()
    if missing := [u for u in utterances if u.id not in listed and u.speaker not in listed]:
        raise InputError(f"{how}: lists neither {missing[0].id} nor {missing[0].speaker}")
    return {u.id: listed.get(u.id) or listed[u.speaker] for u in utterances}


def holding(batches, ids):
    """The batches that have any of these utterances."""
    kept = [
        entry
        for batch, entry in enumerate(batches.batches.numbered)
        if any(u.id in ids for u in batches.utterances(batch))
    ]
    return replace(batches, batches=replace(batches.batches, numbered=kept))


class OnSome(Objective):
    """The losses of some utterances alone. The stored batches mix them with others."""

    def __init__(self, ids, head, criterion, batches, settings, seed):
        super().__init__(head, criterion, holding(batches, ids), settings, seed, recentre=True)
        self.ids = ids

    def evidence(self, batch, piece, read=None):
        self.counted = [u.id in self.ids for u in self.batches.utterances(batch)[piece]]
        return super().evidence(batch, piece, read)

    def assess(self, evidence, criterion=None):
        losses, counts = super().assess(evidence, criterion)
        return losses * losses.new_tensor(self.counted), counts


@torch.no_grad()
def errors_by_kind(head, dev, kinds):
    """On the development utterances that ``kinds`` lists."""
    errors, dev, score = Counter(), holding(dev, kinds), dev.work.corpus.scoring.utterance
    for batch in range(len(dev)):
        said = dev.by_utterance(batch, lambda evidence: dev.best_words(head(evidence)))
        for utterance, words in zip(dev.utterances(batch), said, strict=True):
            if utterance.id in kinds:
                errors[kinds[utterance.id]] += score(utterance, words).counts.errors
    return dict(errors)


def trained_further(work, single, criterion, settings, kinds, kind):
    """The development errors by kind after each epoch of a head for one kind, or for all."""
    train = EvidenceSet.of(work, "train", single.models, settings.batch_frames)
    train = stored(train, single.head, criterion)
    dev = stored(EvidenceSet.of(work, "dev", single.models), single.head)
    learned, judged = (
        {key: own for key, own in kinds[name].items() if kind in (own, TOGETHER)}
        for name in ("train", "dev")
    )

    def validate(_, head):
        return {"wer": 0.0, "smoothed_wer": 0.0, "errors": errors_by_kind(head, dev, judged)}

    def train_head():
        head = copy.deepcopy(single.head, {id(single.head.basis): single.head.basis})
        objective = OnSome(learned, head, criterion, train, settings, work.seed)
        if not len(objective.batches):
            return [errors_by_kind(head, dev, judged)] * (settings.epochs + 1)
        label = f"{single.name} on {kind}, l2={settings.l2:g}"
        module = head_module(label, None, objective, torch.nn.ModuleDict(), settings, validate)
        module.fit(work.device)
        return [entry["errors"] for entry in module.history]

    key = digest(single.key, settings, learned, judged)
    return work.stages.value(f"{single.name}-ceiling", key, train_head)


def ceiling(plan, work, single, kinds, l2s, epochs):
    """By row of the table: its best setting, and its errors on each kind."""
    criterion = plan.criteria[single.name.rpartition("+")[2]]
    names, found = sorted({*kinds["dev"].values()}), {TOGETHER: {}, "one for each kind": {}}
    for l2 in l2s:
        settings = replace(plan.training, l2=l2, epochs=epochs, through_network=False)
        for row, parts in zip(found.values(), ([TOGETHER], names), strict=True):
            runs = [trained_further(work, single, criterion, settings, kinds, k) for k in parts]
            for epoch, errors in enumerate(zip(*runs, strict=True)):
                row[f"l2={l2:g}, epoch {epoch}"] = {k: n for own in errors for k, n in own.items()}
    best = {name: min(row.items(), key=lambda x: sum(x[1].values())) for name, row in found.items()}
    return {"single": ("", next(iter(found[TOGETHER].values()))), **best}


def show(name, rows, words):
    kinds, control = sorted(words), sum(rows[TOGETHER][1].values())
    print(f"\n{name}: development errors\n")
    print("| heads | chosen |", " | ".join(kinds), "| all | WER | gain over the control, % |")
    print("|---|---|" + "--:|" * (len(kinds) + 3))
    print("| words | |", " | ".join(str(words[kind]) for kind in kinds), f"| {words.total()} | | |")
    for row, (setting, errors) in rows.items():
        total, cells = sum(errors.values()), " | ".join(str(errors[kind]) for kind in kinds)
        rate, gain = 100 * total / max(words.total(), 1), 100 * (control - total) / max(control, 1)
        print(f"| {row} | {setting} | {cells} | {total} | {rate:.2f} | {gain:.1f} |")


def measure(args):
    config, corpus = sized(starting_config(args.overrides), args.overrides)
    plan = replace(Plan.read(config), mixtures={}, systems={}, votes=[])
    with lead(plan.cluster, RankInfo(), plan.device, plan.out / "jobs"):
        plan.out.mkdir(parents=True, exist_ok=True)
        plan, work = prepare(plan, corpus)
        if work.validation_folds is not None:
            raise InputError("this needs development data; set cross_validation.below_words=0")
        kinds = {name: kinds_of(work.sets[name], args.kinds) for name in ("train", "dev")}
        heads = {s.name: s for s in train_systems(plan, work)[1] if "epoch" in s.details}
        if not heads or {*(args.heads or ())} - {*heads}:
            raise InputError(f"the heads of this run are: {', '.join(heads) or 'none'}")
        words = Counter(dict.fromkeys(kinds["dev"].values(), 0))
        for utterance in work.sets["dev"]:
            words[kinds["dev"][utterance.id]] += len(utterance.words)
        for name in args.heads or [min(heads, key=lambda name: heads[name].merit)]:
            show(name, ceiling(plan, work, heads[name], kinds, args.l2, args.epochs), words)


def main(arguments=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE")
    add("--kinds", required=True, help=f"{', '.join(OF_CONDITION)}, or a file of '<id> <kind>'")
    add("--head", action="append", dest="heads", help="by default, the best on development data")
    add("--l2", type=lambda text: [*map(float, text.split(","))], default=[0.3, 3.0, 30.0])
    add("--epochs", type=int, default=3)
    try:
        measure(parser.parse_intermixed_args(arguments))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    logging.getLogger("asrstruct").setLevel(logging.INFO)
    sys.exit(main())
