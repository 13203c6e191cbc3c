"""Training a GMM-HMM from a flat start: monophones, then word states or tied triphones."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from asrstruct.acoustic.alignment_passes import AlignedBatch
from asrstruct.acoustic.baum_welch import BaumWelch, GmmResult, MixtureSettings
from asrstruct.acoustic.decision_tree import ContextStatistics, find_questions, grow_tree
from asrstruct.acoustic.gmm import Gmm
from asrstruct.acoustic.inventory import Inventory, Spellings
from asrstruct.acoustic.triphones import TriphoneInventory
from asrstruct.data.front_end import FrontEnd
from asrstruct.data.sharding import Tensors

_FLAT_START_PASSES = 10
_MOST_WORD_STATES = 24


@dataclass(frozen=True)
class PhoneSettings(MixtureSettings):
    states_per_phone: int
    silence_states: int


@dataclass(frozen=True)
class GmmSettings(PhoneSettings):
    """The keys of ``model`` in ``conf/acoustic/gmm.yaml``, which explains them."""

    min_word_count: int | None
    word_states: int | None
    frames_per_state: float

    @property
    def total_passes(self) -> int:
        return _FLAT_START_PASSES + 1 + super().total_passes

    def states_of(self, durations: list[float], from_lexicon: bool) -> int | None:
        if self.word_states or from_lexicon or not durations:
            return self.word_states
        typical = np.median(durations) / self.frames_per_state
        return int(np.clip(min(typical, np.quantile(durations, 0.02)), 3, _MOST_WORD_STATES))


@dataclass(frozen=True)
class TriphoneSettings(PhoneSettings):
    """The keys of ``model`` in ``conf/acoustic/triphone.yaml``, which explains them."""

    tied_states: int
    min_state_frames: float

    @property
    def total_passes(self) -> int:
        return _FLAT_START_PASSES + 2 + self.passes + super().total_passes


def _monophones(
    passes: BaumWelch, settings: PhoneSettings, spellings: Spellings, features: FrontEnd
) -> Gmm:
    silence = settings.silence_states
    model = passes.flat(Inventory.spell(spellings, settings.states_per_phone, silence), features)
    # Identical silence states would stay identical.
    generator = torch.Generator().manual_seed(0)
    model.means[0, :silence] = 0.01 * torch.randn(silence, features.dim, generator=generator)
    for _ in range(_FLAT_START_PASSES):
        model = passes.improve(model)[0]
    return model


def train_word_states(
    passes: BaumWelch,
    spellings: Spellings,
    from_lexicon: bool,
    features: FrontEnd,
    folds: Sequence[int],
) -> GmmResult:
    """Frequent words get states of their own. The transcripts index ``spellings``."""
    settings, words = passes.settings, list(spellings)
    assert isinstance(settings, GmmSettings)
    counts = Counter(word for transcript in passes.transcripts for word in transcript)
    least = settings.min_word_count or math.inf
    frequent = sorted(word for word, count in counts.items() if count >= least)
    if not from_lexicon:
        # Letters say little about sounds, so whole words start from phones of their own.
        private = {words[w]: [[f"{words[w]} {half}" for half in "12"]] for w in frequent}
        spellings = {**spellings, **private}

    model = _monophones(passes, settings, spellings, features)
    durations = passes.summarise(model, [0] * len(folds)).durations
    states = {word: settings.states_of(durations[word], from_lexicon) for word in frequent}
    inventory, origins = model.inventory.with_word_states(states)
    copies = (tensor[:, origins] for tensor in (model.weights, model.means, model.variances))
    return passes.mix_up(
        model.with_mixtures(next(copies), next(copies), next(copies), inventory), folds
    )


def _by_context(model: Gmm, batches: Iterator[AlignedBatch]) -> Tensors:
    inventory = model.inventory
    assert isinstance(inventory, TriphoneInventory)
    sums: dict[str, np.ndarray] = {}
    for _, hmms, features, _, aligned in batches:
        by_state = (aligned.occupancies.mT @ model.statistics(features)).double().cpu().numpy()
        for words, own in zip(hmms.transcripts, by_state, strict=True):
            contexts = inventory.transcript_contexts(words)[2]
            for state in np.flatnonzero(own[:, 0] > 1e-3):
                key = " ".join(map(str, contexts[state].tolist()))
                sums[key] = own[state] + sums.get(key, 0.0)
    return {key: torch.from_numpy(value) for key, value in sums.items()}


def _context_statistics(passes: BaumWelch, model: Gmm) -> ContextStatistics:
    sums = sorted(passes.gather(model, partial(_by_context, model)).items())
    contexts = np.array([[*map(int, key.split())] for key, _ in sums])
    return ContextStatistics(contexts, torch.stack([value for _, value in sums]).numpy())


def _tied(passes: BaumWelch, settings: TriphoneSettings, model: Gmm) -> Gmm:
    """Single Gaussians under a new tree, grown on this model's alignments."""
    inventory, seen = model.inventory, _context_statistics(passes, model)
    assert isinstance(inventory, TriphoneInventory)
    by_root = np.zeros((inventory.num_roots, seen.statistics.shape[1]))
    np.add.at(by_root, seen.contexts[:, 0], seen.statistics)
    by_state = by_root[inventory.silence_pdfs :].reshape(len(inventory.names), inventory.states, -1)
    sizes = (inventory.num_roots, settings.tied_states, settings.min_state_frames)
    tree, parents = grow_tree(seen, find_questions(by_state), *sizes)
    flat = passes.flat(inventory.tied(tree, parents), model.features)
    pdfs = torch.from_numpy(tree.pdfs(seen.contexts))
    return passes.from_statistics(flat, pdfs, torch.from_numpy(seen.statistics))


def train_triphones(
    passes: BaumWelch, spellings: Spellings, features: FrontEnd, folds: Sequence[int]
) -> GmmResult:
    """The tree is grown twice: on the monophones' alignments, and on the first triphones'."""
    settings = passes.settings
    assert isinstance(settings, TriphoneSettings)
    model = _monophones(passes, settings, spellings, features)
    model.inventory = TriphoneInventory.untied(
        model.inventory, spellings, settings.states_per_phone
    )
    model = _tied(passes, settings, model)
    for _ in range(settings.passes):
        model = passes.improve(model)[0]
    return passes.mix_up(_tied(passes, settings, model), folds)
