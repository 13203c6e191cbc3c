"""Training the language model of the score-space ``neural_lm``, as a stage."""

from __future__ import annotations

import hashlib
import logging
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors.torch import load_file
from torch import Tensor

from asrstruct.cluster.cache import digest
from asrstruct.cluster.ranks import RankInfo
from asrstruct.data.batching import length_batches
from asrstruct.errors import InputError
from asrstruct.experiment.run.model_set import ModelSet
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.io.tensor_file import write_tensors
from asrstruct.lm.lstm import LstmLm
from asrstruct.lm.lstm_learner import LstmLearner
from asrstruct.scorespace.base import Feature
from asrstruct.scorespace.features.neural_lm import NeuralLm
from asrstruct.text.case import caseless
from asrstruct.training.gradient_descent import Descent

_logger = logging.getLogger(__name__)
_FOLDS = 5
_NO_TEXT = (
    "scorespace neural_lm has no text to learn from once a fold of the training speakers "
    "is held out; give corpus.text, or set cross_fit=false"
)
_LONGEST = 100  # tokens that the gradient goes back through; longer lines are cut
_TYPICAL_WORDS = 400_000
_LEARNING_RATE, _WEIGHT_DECAY, _LARGEST_GRADIENT = 8e-3, 0.1, 1.0


class Text(NamedTuple):
    """``tokens`` has a boundary before and after every sentence. Stretch s predicts the
    ``lengths[s]`` tokens that follow token ``starts[s]``."""

    tokens: NDArray
    starts: NDArray
    lengths: NDArray

    @classmethod
    def of(cls, sentences: Iterable[Sequence[int]], num_words: int) -> Text:
        tokens, starts = array("i", [num_words + 1]), array("q")
        for words in sentences:
            starts.extend(range(len(tokens) - 1, len(tokens) + len(words), _LONGEST))
            tokens.extend([*words, num_words + 1])
        return cls(np.array(tokens), np.array(starts), np.diff(starts, append=len(tokens) - 1))

    def batch(self, stretches: Sequence[int]) -> tuple[Tensor, Tensor]:
        """As ``LstmLearner.loss`` takes them."""
        lengths = self.lengths[stretches]
        places = self.starts[stretches] + np.arange(lengths.max() + 1)[:, None].clip(max=lengths)
        return torch.from_numpy(self.tokens[places]).long(), torch.from_numpy(lengths)


class Sizes(NamedTuple):
    width: int
    epochs: int
    dropout: float
    batch_words: int

    @classmethod
    def of(cls, words: int, settings: NeuralLm) -> Sizes:
        """More text gets a wider model, fewer epochs and less dropout."""
        ratio = words / _TYPICAL_WORDS
        dropout = float(np.clip(0.25 * ratio**-0.4, 0.05, 0.4))
        return cls(
            settings.width or 32 * int(np.clip(round(6 * ratio**0.25), 1, 16)),
            settings.epochs or int(np.clip(round(10 * ratio**-0.5), 2, 20)),
            dropout if settings.dropout is None else settings.dropout,
            int(np.clip(1024 * ratio**0.5, 64, 2048)),
        )


class LstmTraining(Descent):
    """Cross-entropy on the next word."""

    def __init__(self, words: Sequence[str], text: Text, sizes: Sizes, seed: int) -> None:
        self._batches = length_batches(text.lengths.tolist(), sizes.batch_words, seed)
        super().__init__(sizes.epochs, len(self._batches), seed)
        counts = torch.from_numpy(np.bincount(text.tokens[1:], minlength=len(words) + 2))
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.learner = LstmLearner(words, counts, sizes.width, sizes.dropout)
        self._text = text

    def batch_size(self, batch: int) -> int:
        return len(self._batches[batch])

    def loss(self, epoch: int, batch: int, rank_info: RankInfo) -> tuple[Tensor, dict[str, int]]:
        sentences, lengths = self._text.batch(self._batches[batch])
        return self.learner.loss(sentences, lengths, rank_info.share(len(lengths))), {}

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), _LARGEST_GRADIENT)

    def optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(
            self.parameters(), _LEARNING_RATE, (0.9, 0.99), weight_decay=_WEIGHT_DECAY, fused=True
        )


def _numbered(work: Workspace, sentences: Iterable[Sequence[str]]) -> Iterator[list[int]]:
    numbers = {caseless(word): number for number, word in enumerate(work.vocabulary.words)}
    return ([numbers.get(caseless(w), len(numbers)) for w in words] for words in sentences)


def _held_out_groups(work: Workspace, models: ModelSet) -> frozenset[str]:
    """Those that the heads train on, if that is only some; or else a fold."""
    folds = work.folds(_FOLDS) if work.cross_fit else {}
    if len(unseen := frozenset(filter(models.is_unseen, folds))) < len(folds):
        return unseen
    return frozenset(group for group, fold in folds.items() if fold == 0)


def require_text(work: Workspace) -> None:
    """Refuse training transcripts that all lie in the fold that is held out."""
    folds = work.folds(_FOLDS)
    if work.cross_fit and not any(u.words and folds[u.group] for u in work.sets["train"]):
        raise InputError(_NO_TEXT)


def _trained(work: Workspace, settings: NeuralLm, held_out: frozenset[str]) -> LstmLm:
    """On the corpus's further text, and the training transcripts but for one fold's."""
    words, extra = work.vocabulary.words, work.corpus.text
    seen = [work.vocabulary.encode(u.words) for u in work.sets["train"] if u.group not in held_out]
    more = _numbered(work, extra.sentences(settings.most_words) if extra else ())
    text = Text.of((line for part in (seen, more) for line in part), len(words))
    if not (count := int((text.tokens < len(words)).sum())):
        raise InputError(_NO_TEXT)
    sizes, file = Sizes.of(count, settings), "weights.safetensors"
    key = digest(hashlib.sha256(text.tokens.tobytes()).hexdigest(), words, sizes, work.seed)

    def build(folder: Path) -> None:
        _logger.info("neural_lm: %d words of text, width %d, %d epochs", count, *sizes[:2])
        training = LstmTraining(words, text, sizes, work.seed)
        training.run("neural_lm", work.device, work.stages.scratch("checkpoint"))
        model = training.learner.finished()
        if work.validation_folds is None:
            sentences = [*_numbered(work, (u.words for u in work.sets["dev"]))]
            found = model.sentence_log_probs(sentences)
            perplexity = found[found.isfinite()].mean().neg().exp()
            _logger.info("neural_lm: perplexity %.1f on development data", perplexity)
            training.log_once({"dev_perplexity": float(perplexity)})
            for logger in training.loggers:
                logger.finalize("success")
        write_tensors(folder / file, model.state_dict())

    tensors = load_file(work.stages.run("neural_lm", key, build) / file)
    return LstmLm.restored(tensors, key, sorted(held_out))


def trained_lstm(
    work: Workspace, features: Mapping[str, Feature], models: ModelSet
) -> LstmLm | None:
    """The language model that these features need, if any."""
    wanted = (feature for feature in features.values() if isinstance(feature, NeuralLm))
    return next((_trained(work, one, _held_out_groups(work, models)) for one in wanted), None)
