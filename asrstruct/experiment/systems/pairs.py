"""The system that rescores an HMM's most confused pairs of words."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from safetensors.torch import load_file

from asrstruct.cluster.cache import digest
from asrstruct.data.splits import deal_folds
from asrstruct.errors import InputError, require_positive
from asrstruct.evaluation.scoring import RecognisedWord
from asrstruct.experiment.plan import FurtherSystem, Plan
from asrstruct.experiment.run.evidence_set import EvidenceSet
from asrstruct.experiment.run.tuning import dev_summary
from asrstruct.experiment.run.workspace import FIXED_SEED, Workspace
from asrstruct.experiment.systems.base import TrainedSystem
from asrstruct.experiment.systems.combination import per_utterance
from asrstruct.heads.pair_rescorer import Pair, PairRescorer, SlotDecision, slot_decisions
from asrstruct.io.sharding import Tensors
from asrstruct.io.tensor_file import json_tensor, json_value, under, write_tensors
from asrstruct.learning.pair_classifiers import Example, PairSettings, try_pair
from asrstruct.system.system import PairRescored
from asrstruct.text.case import caseless


def _slot_decisions(work: Workspace, name: str, system: TrainedSystem) -> list[list[SlotDecision]]:
    found = per_utterance(work, name, system, "contests", slot_decisions)
    return [[SlotDecision(*fields) for fields in words] for words in found]


class _Labelled:
    """A set's recognised words, each with what was really said."""

    def __init__(self, work: Workspace, name: str, hmm: TrainedSystem) -> None:
        self._work, self._name, self._front_end = work, name, hmm.models.base.model.front_end
        cased = {caseless(word): word for word in work.vocabulary.words}
        self.words, self._truths = _slot_decisions(work, name, hmm), []
        for row, (utterance, words) in enumerate(zip(work.sets[name], self.words, strict=True)):
            recognised = [RecognisedWord(*slot[:3]) for slot in words]
            truths = work.corpus.scoring.truths(utterance, recognised)
            self._truths += [(row, n, cased.get(t or "", "")) for n, t in enumerate(truths)]
        self.counts = Counter(truth for _, _, truth in self._truths)

    def confusions(self) -> Counter[Pair]:
        """How often each pair was decided wrongly."""
        slots = ((self.words[row][n], truth) for row, n, truth in self._truths)
        return Counter(w.pair for w, said in slots if w.pair and said in w.pair and said != w.word)

    def examples(self, pair: Pair, folds: dict[str, int]) -> list[Example]:
        """Those of the two words, and those of any other that the pair would decide."""
        store, rate = self._work.features(self._name, self._front_end), self._front_end.frame_rate
        utterances, found = self._work.sets[self._name], []
        for row, n, truth in self._truths:
            if truth in pair or self.words[row][n].pair == pair:
                slot, fold = self.words[row][n], folds.get(utterances[row].group, -1)
                found.append(Example(slot.frames(store[row], rate), slot, truth, fold, (row, n)))
        return found


@dataclass(frozen=True)
class PairRescoring(FurtherSystem):
    """The keys of ``conf/system/pairs.yaml``, which explains them."""

    pairs: int
    min_examples: int
    folds: int
    classifiers: PairSettings

    def check(self, name: str, plan: Plan) -> None:
        super().check(name, plan)
        require_positive(f"system.{name}", self, "pairs")
        if min(self.folds, self.min_examples) < 2:
            raise InputError(f"system.{name}: folds and min_examples must be at least 2")

    def _trial(
        self, train: _Labelled, dev: _Labelled, folds: dict[str, int], pairs: Sequence[Pair], n: int
    ) -> Tensors:
        seen = train.examples(pairs[n], folds)
        held_out = None if dev is train else dev.examples(pairs[n], {})
        if (trial := try_pair(pairs[n], seen, held_out, self.classifiers)) is None:
            return {"report": json_tensor(None)}
        report, classifier = trial
        return PairRescorer({pairs[n]: classifier}).stored()[1] | {"report": json_tensor(report)}

    def _train(self, name: str, work: Workspace, hmm: TrainedSystem, folder: Path) -> None:
        dev = _Labelled(work, "dev", hmm)
        train = dev if work.validation_folds is not None else _Labelled(work, "train", hmm)
        confused = [pair for pair, _ in train.confusions().most_common(self.pairs)]
        pairs = [p for p in confused if min(train.counts[word] for word in p) >= self.min_examples]
        folds = deal_folds(work.sets["train"], self.folds, FIXED_SEED)
        trials = work.stages.map(name, len(pairs), partial(self._trial, train, dev, folds, pairs))
        words = [[RecognisedWord(*slot[:3]) for slot in words] for words in dev.words]
        reports = {}
        classifiers: dict[Pair, Any] = {}
        for pair, tensors in zip(pairs, trials, strict=True):
            if (report := json_value(tensors["report"])) is None:
                continue
            changes, reports["/".join(pair)] = report.pop("changes"), report
            if report["kept"]:
                classifiers |= PairRescorer.restored([pair], tensors).classifiers
                for row, n, word in changes:
                    words[row][n] = words[row][n]._replace(word=word)
        score, utterances = work.corpus.scoring.utterance, work.sets["dev"]
        errors = np.array([[one.counts.errors for one in map(score, utterances, words)]])
        summary, base = dev_summary(work, utterances, errors, [1]), hmm.details["dev"]
        # Comparable with other systems' smoothed rates, which are over their neighbouring rules.
        summary["smoothed_wer"] += base["smoothed_wer"] - base["wer"]
        skipped = len(confused) - len(reports)
        details: dict[str, Any] = {"dev": summary, "pairs_with_few_examples": skipped}
        details["pairs"] = reports | ({"all": _pooled([*reports.values()])} if reports else {})
        kept, tensors = PairRescorer(classifiers).stored()
        (folder / "pairs.json").write_text(json.dumps([kept, details]))
        tensors = {f"pairs.{k}": v.clone() for k, v in tensors.items()}
        write_tensors(folder / "pairs.safetensors", tensors)

    def build(self, name: str, plan: Plan, work: Workspace, hmm: TrainedSystem) -> TrainedSystem:
        sets = [EvidenceSet.of(work, part, hmm.models).key for part in ("train", "dev")]
        key = digest(hmm.key, sets, replace(self, models=None))
        folder = work.stages.run(name, key, partial(self._train, name, work, hmm))
        kept, details = json.loads((folder / "pairs.json").read_text())
        tensors = under("pairs.", load_file(folder / "pairs.safetensors"))
        pairs = PairRescorer.restored(kept, tensors)
        return replace(
            hmm,
            name=name,
            base=hmm.name,
            key=key,
            details=details,
            made_of=[hmm],
            combine=lambda members: PairRescored(members[0], pairs),
        )


def _pooled(reports: Sequence[dict[str, Any]]) -> dict[str, Any]:
    errors = {
        size: {kind: sum(report["errors"][size][kind] for report in reports) for kind in kinds}
        for size, kinds in reports[0]["errors"].items()
    }
    return {"examples": sum(report["examples"] for report in reports), "errors": errors}
