"""The source of hypotheses for the second-order search, whose segments are phones."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import torch

from asrstruct.acoustic.durations import Durations
from asrstruct.cluster.cache import digest
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.experiment.run.evidence_set import EvidenceSet
from asrstruct.experiment.run.model_set import ModelSet
from asrstruct.experiment.run.sources.dense import DenseSource
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.heads.log_linear import LogLinear
from asrstruct.io.sharding import Tensors
from asrstruct.search.vocabulary import GrammarSettings
from asrstruct.spaces.phone_graph import PhoneLexicon
from asrstruct.system.searcher import Searcher
from asrstruct.system.searchers import AllPhoneSegmentations, AllSegmentations


def require_few_words(work: Workspace, grammar: GrammarSettings) -> None:
    if (count := len(work.vocabulary.words)) > grammar.max_words:
        raise InputError(
            f"the second-order search takes grammar.max_words={grammar.max_words}, "
            f"but the vocabulary has {count}"
        )


class PhoneSource(DenseSource):
    """All segmentations into phones, under the run's lexicon and its grammar as a bigram."""

    def __init__(self, work: Workspace, grammar: GrammarSettings, lexicon: PhoneLexicon) -> None:
        require_few_words(work, grammar)
        super().__init__(work.corpus, work.vocabulary, grammar, None)
        self.key = digest(self.key, lexicon)
        self._lexicon = lexicon
        self._words = work.vocabulary.words

    def _on_phones(self, searcher: Searcher) -> Searcher:
        assert isinstance(searcher, AllSegmentations)
        return AllPhoneSegmentations(searcher.lm, None, self._lexicon, self._words)

    def searcher(
        self, base: TrainedModel, utterances: Sequence[Utterance], held_out: bool
    ) -> Searcher:
        return self._on_phones(super().searcher(base, utterances, held_out))

    def for_new_speech(self, base: TrainedModel) -> Searcher:
        return self._on_phones(super().for_new_speech(base))


def on_phones(work: Workspace, grammar: GrammarSettings, models: ModelSet) -> ModelSet:
    """One model's search with phones as its units. Their durations are from its own alignments."""
    ((name, trained),) = models.trained.items()
    phones, lexicon = trained.model.inventory.phones(
        trained.pronunciations or work.vocabulary.pronunciations
    )
    model, *held_out = (m.with_inventory(phones) for m in (trained.model, *trained.held_out))
    unknown = replace(Durations.estimate(phones, {}), longest=trained.durations.longest)
    trained = replace(trained, model=model, held_out=held_out, durations=unknown, ties=None)
    models = replace(models, trained={name: trained}, source=PhoneSource(work, grammar, lexicon))
    train, head = EvidenceSet.of(work, "train", models, 2000), LogLinear(models.basis, {})

    def align(batch: int) -> Tensors:
        paths = train.by_utterance(batch, lambda x: head.to(work.device)(x).reference().best_path())
        return {"frames": torch.tensor([(u, b - a) for path in paths for u, a, b in path or ()])}

    def estimate() -> dict[str, Any]:
        seen = defaultdict(list)
        for shard in train.map(f"{name} phone durations", align):
            for phone, frames in shard["frames"].tolist():
                seen[phone].append(frames)
        return asdict(Durations.estimate(phones, seen))

    durations = Durations(**work.stages.value(f"{name}-phones", train.key, estimate))
    return replace(models, trained={name: replace(trained, durations=durations)})
