"""Training a GMM-HMM from a flat start: monophones, then word states or tied triphones."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from asrstruct.acoustic.gmm.alignment_passes import Aligned
from asrstruct.acoustic.gmm.baum_welch import FEW_FRAMES, BaumWelch, GaussianSettings, GmmResult
from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.hmm.decision_tree import (
    ContextStatistics,
    add_rows,
    find_questions,
    grow_tree,
)
from asrstruct.acoustic.hmm.inventory import Inventory, WordPronunciations
from asrstruct.acoustic.hmm.triphones import TriphoneInventory
from asrstruct.frontend.base import FrontEnd
from asrstruct.io.sharding import Tensors

_FLAT_START_PASSES = 10
# The first of those take the shortest utterances, and the rest a sample. Each is a share of the
# frames, between two limits.
_SHORT_PASSES, _SHORT_FRAMES, _SAMPLE_FRAMES = 4, (100_000, 250_000), (150_000, 400_000)
_SUBSET_SHARE = 0.25
_SYMBOLS = 1 << 20  # more than any tree has
FEWEST_WORD_STATES, _MOST_WORD_STATES = 3, 24
WORD_PHONES = 2  # that a frequent word starts from, where there is no lexicon


@dataclass(frozen=True)
class PhoneSettings(GaussianSettings):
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
        states = min(np.median(durations) / self.frames_per_state, np.quantile(durations, 0.02))
        return int(np.clip(states, FEWEST_WORD_STATES, _MOST_WORD_STATES))


@dataclass(frozen=True)
class TriphoneSettings(PhoneSettings):
    """The keys of ``model`` in ``conf/acoustic/triphone.yaml``, which explains them."""

    tied_states: int
    min_state_frames: float

    @property
    def total_passes(self) -> int:
        return _FLAT_START_PASSES + 2 + self.passes + super().total_passes


def _subset(passes: BaumWelch, order: NDArray, limits: tuple[int, int]) -> list[int]:
    """The first rows of ``order``, up to a share of its frames within these ``limits``.

    A frequent word that they lack brings its first utterance along: it may have its own states.
    """
    lengths = np.array(passes.store.lengths)[order]
    frames = np.clip(_SUBSET_SHARE * lengths.sum(), *limits)
    count = int(np.searchsorted(lengths.cumsum(), frames)) + 1
    counts = Counter(word for words in passes.transcripts for word in words)
    rows: list[int] = order[:count].tolist()
    seen = Counter(word for row in rows for word in passes.transcripts[row])
    for row in order[count:].tolist():
        words = passes.transcripts[row]
        if any(not seen[word] and counts[word] * count > 3 * len(order) for word in words):
            rows.append(row)
            seen.update(words)
    return rows


def _monophones(
    passes: BaumWelch,
    settings: PhoneSettings,
    pronunciations: WordPronunciations,
    front_end: FrontEnd,
) -> Gmm:
    states, silence = settings.states_per_phone, settings.silence_states
    model = passes.flat(Inventory.spell(pronunciations, states, silence), front_end)
    # Identical silence states would stay identical.
    generator = torch.Generator().manual_seed(0)
    model.means[0, :silence] = 0.01 * torch.randn(silence, front_end.dim, generator=generator)
    lengths = np.array(passes.store.lengths)
    fits = lengths >= [sum(map(model.inventory.shortest, words)) for words in passes.transcripts]
    # Where many are too short, the first pass takes all, and says so.
    rows = np.flatnonzero(fits) if fits.mean() > 0.9 else None
    short, sample = None, None
    if rows is not None and lengths.sum() > FEW_FRAMES:
        short = _subset(passes, rows[np.argsort(lengths[rows], kind="stable")], _SHORT_FRAMES)
        sample = _subset(passes, np.random.default_rng(0).permutation(rows), _SAMPLE_FRAMES)
    for done in range(_FLAT_START_PASSES):
        model = passes.improve(model, short if done < _SHORT_PASSES else sample, done < 2)[0]
    return model


def train_word_states(
    passes: BaumWelch,
    pronunciations: WordPronunciations,
    from_lexicon: bool,
    front_end: FrontEnd,
    folds: Sequence[int],
) -> GmmResult:
    """Frequent words get states of their own. The transcripts index ``pronunciations``."""
    settings, words = passes.settings, list(pronunciations)
    assert isinstance(settings, GmmSettings)
    counts = Counter(word for transcript in passes.transcripts for word in transcript)
    least = settings.min_word_count or math.inf
    frequent = sorted(word for word, count in counts.items() if count >= least)
    if not from_lexicon:
        # Letters say little about sounds, so whole words start from phones of their own.
        parts = range(1, WORD_PHONES + 1)
        private = {words[w]: [[f"{words[w]} {part}" for part in parts]] for w in frequent}
        pronunciations = {**pronunciations, **private}

    model = _monophones(passes, settings, pronunciations, front_end)
    durations = passes.summarise(model, [0] * len(folds)).durations
    states = {word: settings.states_of(durations[word], from_lexicon) for word in frequent}
    inventory, origins = model.inventory.with_word_states(states)
    weights, means = model.weights[:, origins], model.means[:, origins]
    variances = model.variances[:, origins]
    return passes.mix_up(model.with_mixtures(weights, means, variances, inventory), folds)


def _merged(keys: Sequence[NDArray], sums: Sequence[NDArray]) -> tuple[NDArray, NDArray]:
    distinct, places = np.unique(np.concatenate(keys), return_inverse=True)
    total, done = np.zeros((len(distinct), sums[0].shape[1])), 0
    for part in sums:
        rows = np.arange(len(part))
        add_rows(total, places[done : done + len(part)], part, rows, np.ones(len(part)))
        done += len(part)
    return distinct, total


def _by_context(utterances: Iterator[Aligned]) -> Tensors:
    keys, sums, row = [], [], 0
    for aligned in utterances:
        row, found = aligned.row, aligned.found
        likely = found.posteriors > 1e-3
        states, places = np.unique(found.states[likely], return_inverse=True)
        sums.append(np.zeros((len(states), aligned.frames.shape[1])))
        add_rows(sums[-1], places, aligned.frames, found.times[likely], found.posteriors[likely])
        keys.append(np.ravel_multi_index(aligned.skeleton.contexts[states].T, (_SYMBOLS,) * 3))
    if not keys:
        return {}
    distinct, total = map(torch.from_numpy, _merged(keys, sums))
    return {f"keys/{row}": distinct, f"sums/{row}": total.float()}


def _context_statistics(passes: BaumWelch, model: Gmm) -> ContextStatistics:
    found = passes.gather(model, _by_context)
    shards = sorted(name[5:] for name in found if name.startswith("keys/"))
    keys, sums = _merged(*([found[f"{k}/{s}"].numpy() for s in shards] for k in ("keys", "sums")))
    return ContextStatistics(np.stack(np.unravel_index(keys, (_SYMBOLS,) * 3), 1), sums)


def retied(passes: BaumWelch, model: Gmm, leaves: int, min_frames: float) -> Gmm:
    """Single Gaussians under a new tree, grown on this model's alignments."""
    inventory, seen = model.inventory, _context_statistics(passes, model)
    assert isinstance(inventory, TriphoneInventory)
    by_root = np.zeros((inventory.num_roots, seen.statistics.shape[1]))
    np.add.at(by_root, seen.contexts[:, 0], seen.statistics)
    by_state = by_root[inventory.silence_pdfs :].reshape(len(inventory.names), inventory.states, -1)
    questions = find_questions(by_state)
    tree, parents = grow_tree(seen, questions, inventory.num_roots, leaves, min_frames)
    flat = passes.flat(inventory.tied(tree, parents), model.front_end)
    pdfs = torch.from_numpy(tree.pdfs(seen.contexts))
    return passes.from_statistics(flat, pdfs, torch.from_numpy(seen.statistics))


def train_triphones(
    passes: BaumWelch, pronunciations: WordPronunciations, front_end: FrontEnd, folds: Sequence[int]
) -> GmmResult:
    """The tree is grown twice: on the monophones' alignments, and on the first triphones'."""
    settings = passes.settings
    assert isinstance(settings, TriphoneSettings)
    model = _monophones(passes, settings, pronunciations, front_end)
    model.inventory = TriphoneInventory.untied(
        model.inventory, pronunciations, settings.states_per_phone
    )
    sizes = (settings.tied_states, settings.min_state_frames)
    model = retied(passes, model, *sizes)
    for _ in range(settings.passes):
        model = passes.refine(model)[0]
    return passes.mix_up(retied(passes, model, *sizes), folds)
