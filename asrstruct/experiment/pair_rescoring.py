"""The system that rescores an HMM's most confused pairs of words."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from safetensors.torch import load_file

from asrstruct.data.sharding import Tensors
from asrstruct.data.splits import deal_folds
from asrstruct.errors import InputError
from asrstruct.evaluation.scoring import Heard
from asrstruct.experiment.acoustic_stage import require_positive
from asrstruct.experiment.evidence_set import EvidenceSet
from asrstruct.experiment.further_systems import FurtherSystem
from asrstruct.experiment.pair_trials import Example, PairSettings, try_pair
from asrstruct.experiment.stages import digest
from asrstruct.experiment.systems import System
from asrstruct.experiment.tuning import dev_summary
from asrstruct.experiment.voting import per_utterance
from asrstruct.experiment.workspace import FIXED_SEED, Workspace
from asrstruct.formats.tensor_file import json_tensor, json_value, under, write_tensors
from asrstruct.rational.pairs import Contest, Pair, PairRescorer, contests

if TYPE_CHECKING:
    from asrstruct.experiment.plan import Plan


def _contests(work: Workspace, name: str, system: System) -> list[list[Contest]]:
    found = per_utterance(work, name, system, "contests", contests)
    return [[Contest(*own) for own in words] for words in found]


def rescored(work: Workspace, name: str, system: System) -> list[list[Heard]]:
    """The words of each utterance of a set."""
    front_end, pairs = system.search.base.model.features, system.pairs
    assert pairs is not None
    store, found = work.features(name, front_end), _contests(work, name, system)
    return [pairs(words, store[row], front_end.frame_rate) for row, words in enumerate(found)]


class _Labelled:
    """A set's recognised words, each with what was really said."""

    def __init__(self, work: Workspace, name: str, hmm: System) -> None:
        self._work, self._name, self._front_end = work, name, hmm.search.base.model.features
        spelled = {word.casefold(): word for word in work.vocabulary.words}
        self.words, self._truths = _contests(work, name, hmm), []
        for row, (utterance, words) in enumerate(zip(work.sets[name], self.words, strict=True)):
            truths = work.corpus.scoring.truths(utterance, [Heard(*own[:3]) for own in words])
            self._truths += [(row, n, spelled.get(t or "", "")) for n, t in enumerate(truths)]
        self.counts = Counter(truth for _, _, truth in self._truths)

    def confusions(self) -> Counter[Pair]:
        """How often each pair was decided wrongly."""
        own = ((self.words[row][n], truth) for row, n, truth in self._truths)
        return Counter(w.pair for w, truth in own if w.pair and truth in w.pair and truth != w.word)

    def examples(self, pair: Pair, folds: dict[str, int]) -> list[Example]:
        """Those of the two words, and those of any other that the pair would decide."""
        store, rate = self._work.features(self._name, self._front_end), self._front_end.frame_rate
        utterances, found = self._work.sets[self._name], []
        for row, n, truth in self._truths:
            if truth in pair or self.words[row][n].pair == pair:
                own, fold = self.words[row][n], folds.get(utterances[row].group, -1)
                found.append(Example(own.frames(store[row], rate), own, truth, fold, (row, n)))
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
        own = train.examples(pairs[n], folds)
        trial = try_pair(
            pairs[n], own, None if dev is train else dev.examples(pairs[n], {}), self.classifiers
        )
        if trial is None:
            return {"report": json_tensor(None)}
        report, classifier = trial
        return PairRescorer({pairs[n]: classifier}).stored()[1] | {"report": json_tensor(report)}

    def _train(self, name: str, work: Workspace, hmm: System, folder: Path) -> None:
        dev = _Labelled(work, "dev", hmm)
        train = dev if work.validation_folds is not None else _Labelled(work, "train", hmm)
        confused = [pair for pair, _ in train.confusions().most_common(self.pairs)]
        pairs = [p for p in confused if min(train.counts[word] for word in p) >= self.min_examples]
        folds = deal_folds(work.sets["train"], self.folds, FIXED_SEED)
        trials = work.stages.map(name, len(pairs), partial(self._trial, train, dev, folds, pairs))
        words = [[Heard(*own[:3]) for own in words] for words in dev.words]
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
        details: dict[str, Any] = {
            "dev": summary,
            "pairs_with_few_examples": len(confused) - len(reports),
        }
        details["pairs"] = reports | ({"all": _pooled([*reports.values()])} if reports else {})
        kept, tensors = PairRescorer(classifiers).stored()
        (folder / "pairs.json").write_text(json.dumps([kept, details]))
        write_tensors(
            folder / "pairs.safetensors", {f"pairs.{k}": v.clone() for k, v in tensors.items()}
        )

    def build(self, name: str, plan: Plan, work: Workspace, hmm: System) -> System:
        sets = [EvidenceSet.of(work, own, hmm.search).key for own in ("train", "dev")]
        key = digest(hmm.key, sets, replace(self, models=None))
        folder = work.stages.run(name, key, partial(self._train, name, work, hmm))
        kept, details = json.loads((folder / "pairs.json").read_text())
        pairs = PairRescorer.restored(
            kept, under("pairs.", load_file(folder / "pairs.safetensors"))
        )
        return replace(hmm, name=name, base=hmm.name, details=details, pairs=pairs)


def _pooled(reports: Sequence[dict[str, Any]]) -> dict[str, Any]:
    errors = {
        size: {kind: sum(own["errors"][size][kind] for own in reports) for kind in kinds}
        for size, kinds in reports[0]["errors"].items()
    }
    return {"examples": sum(own["examples"] for own in reports), "errors": errors}
