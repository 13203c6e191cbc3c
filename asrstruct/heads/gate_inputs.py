"""What a mixture's gate sees of an utterance or a speaker. None of it needs a transcript."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from asrstruct.acoustic.model import AcousticModel
from asrstruct.heads.speaker_vectors import SpeakerVectors
from asrstruct.kernels.dispatch import body
from asrstruct.scorespace.base import Basis
from asrstruct.scorespace.evidence import Evidence, Frames
from asrstruct.search.decision_rule import apply_rule
from asrstruct.spaces.segment_lattice import SegmentLattice

SPEAKER_SECONDS = 60
"""How much of a speaker's speech the gate hears, in whole utterances."""
_RATE_SIZE = 2


def input_sizes(basis: Basis) -> dict[str, int]:
    """The kinds of input that come from a lattice's best path, in order, with their sizes."""
    dim, scores = basis.models[basis.base].front_end.dim, 2 * len(basis.models) + 1
    return {"noise": 3 * dim, "scores": scores, "segment": dim, "rate": _RATE_SIZE}


def _noise(frames: NDArray, in_word: NDArray) -> NDArray:
    pauses, words = (frames[part] if part.any() else frames for part in (~in_word, in_word))
    return np.concatenate([pauses.mean(0), pauses.std(0), words.mean(0)])


def _rate(in_word: NDArray, said: float) -> NDArray:
    """The log of how much was ``said`` in a frame of speech, and the share of pauses within it."""
    if not len(times := np.flatnonzero(in_word)):
        return np.zeros(_RATE_SIZE)
    return np.array([np.log(said / len(times)), 1 - len(times) / (np.ptp(times) + 1)])


@torch.no_grad()
def utterance_inputs(basis: Basis, evidence: Evidence, lattice: SegmentLattice) -> NDArray:
    """(batch, ``input_sizes``), from the base HMM's best path in a lattice of the evidence.

    ``noise`` is the mean and deviation of the frames in its pauses, and the mean of those in its
    words; the frames of a compensated model include its noise estimate. ``scores`` is each
    model's log-likelihood for a frame of its pauses and of its words, and its log-posterior for
    a frame. ``rate`` sets its words against their usual durations. ``segment`` is left at zero.
    """
    likelihoods = {model: evidence.likelihoods(model) for model in basis.models}
    if not isinstance(evidence.space, SegmentLattice):
        likelihoods = {model: x[tuple(lattice.segments)] for model, x in likelihoods.items()}
    plain = lattice.plus_pairs(-torch.as_tensor(lattice.pair_scores))
    first = apply_rule(plain, likelihoods[basis.base], basis.rules[basis.base])
    best = body("dag", first.scores).marginals(first.arc_weights(), first.graph.dag, True)
    items = first.graph.items[best > 0]
    items = items[items < len(first.scores)]
    owners, starts, extents, units = (axis[items].cpu().numpy() for axis in first.segments)
    on_path = torch.stack([x[items] for x in likelihoods.values()], 1).nan_to_num(neginf=0.0)
    scores, doubts = (
        on_path.cpu().numpy(),
        (first.total() - first.total(True)).nan_to_num().tolist(),
    )
    usual = np.ones(len(units))
    if not lattice.phone_arcs:
        usual = np.exp(basis.on(evidence).durations.log_moments[0].take(units, mode="clip"))

    rows, features = [], evidence.features[basis.base].cpu().numpy()
    for utterance, length in enumerate(lattice.lengths.tolist()):
        frames, here = features[utterance, : max(length, 1)].astype(float), owners == utterance
        in_word, is_word = np.zeros(len(frames), bool), here & (units != lattice.num_units - 1)
        for start, extent in zip(starts[is_word], extents[is_word], strict=True):
            in_word[start : start + extent + 1] = True
        parts = ((here & ~is_word, ~in_word), (is_word, in_word))
        fits = [scores[part].sum(0) / (times.sum() or len(frames)) for part, times in parts]
        doubt, segment = [-doubts[utterance] / len(frames)], np.zeros(frames.shape[1])
        rate = _rate(in_word, usual[is_word].sum())
        rows.append(np.concatenate([_noise(frames, in_word), *fits, doubt, segment, rate]))
    return np.stack(rows)


def _with_hidden(basis: Basis) -> dict[str, int]:
    sizes = {name: model.layer_sizes().get("hidden", 0) for name, model in basis.models.items()}
    return {name: size for name, size in sizes.items() if size}


def _as_batch(model: AcousticModel, frames: Tensor) -> tuple[Tensor, Tensor]:
    device = model.centre.device
    return frames[None].to(device), torch.tensor([len(frames)], device=device)


def _utterances(evidence: Evidence, models: Iterable[str]) -> Iterator[Frames]:
    at_rate = {name: evidence.at_rate_of(name) for name in models}
    lengths = {name: own.space.lengths.tolist() for name, own in at_rate.items()}
    for row in range(len(evidence.space.lengths)):
        yield {name: own.features[name][row, : lengths[name][row]] for name, own in at_rate.items()}


class GateInputs(nn.Module):
    """The chosen ``kinds`` of input, whose ``sizes`` are in the order of their columns.

    Beside those of ``input_sizes`` there are two that need no search: ``speaker``, a speaker's
    vector, and ``hidden``, the mean of each network's last hidden layer. ``by_speaker``, no kind
    does: each frame's best pdf then stands in for the best path.
    """

    def __init__(self, basis: Basis, kinds: Sequence[str], by_speaker: bool = False) -> None:
        super().__init__()
        self.basis, self.by_speaker = basis, by_speaker
        self._base, of_path = basis.models[basis.base].front_end, input_sizes(basis)
        self.vectors = SpeakerVectors(self._base.dim) if "speaker" in kinds else None
        sizes = of_path | {"speaker": SpeakerVectors.SIZE}
        sizes["hidden"] = sum(_with_hidden(basis).values())
        self.sizes = {kind: size for kind, size in sizes.items() if kind in kinds and size}
        on_path = [kind in self.sizes and not by_speaker for kind in of_path]
        self._columns = np.flatnonzero(np.repeat(on_path, [*of_path.values()]))
        self._of_frames = [kind for kind in self.sizes if by_speaker or kind not in of_path]

    @property
    def needs_path(self) -> bool:
        return bool(len(self._columns))

    @property
    def needs_frames(self) -> bool:
        return bool(self._of_frames)

    def _of_utterance(self, frames: Mapping[str, Tensor]) -> NDArray:
        basis, kinds, found = self.basis, self._of_frames, dict[str, NDArray]()
        base, own = basis.models[basis.base], frames[basis.base]
        if {"noise", "rate"} & {*kinds}:
            pdfs = base(*_as_batch(base, own))[0].argmax(1).cpu().numpy()
            in_word = pdfs >= base.inventory.silence_pdfs
            found["noise"] = _noise(own.cpu().numpy().astype(float), in_word)
            found["rate"] = _rate(in_word, (in_word & (np.diff(pdfs, prepend=-1) != 0)).sum())
        if self.vectors is not None:
            found["speaker"] = self.vectors(own)
        if "hidden" in kinds:
            models = {name: basis.models[name] for name in _with_hidden(basis)}
            layers = (m.layer("hidden", *_as_batch(m, frames[n]))[0] for n, m in models.items())
            found["hidden"] = torch.cat([layer.mean(0) for layer in layers]).cpu().numpy()
        return np.concatenate([np.zeros(0), *(found[kind] for kind in kinds)])

    @torch.no_grad()
    def of_frames(self, utterances: Iterable[Frames]) -> NDArray:
        """The inputs that need no search, averaged over the first ``SPEAKER_SECONDS`` of these."""
        total, count = np.zeros(sum(self.sizes[kind] for kind in self._of_frames)), 0
        for frames in utterances if self._of_frames else ():
            if all(len(own) for own in frames.values()):
                total += len(frames[self.basis.base]) * self._of_utterance(frames)
                count += len(frames[self.basis.base])
            if count >= SPEAKER_SECONDS * self._base.frame_rate:
                break
        return total / max(count, 1)

    def _of_batch(self, evidence: Evidence) -> NDArray:
        if not self.by_speaker or evidence.speakers is None:
            alone = _utterances(evidence, self.basis.models)
            return np.stack([self.of_frames([frames]) for frames in alone])
        key, speakers = self.key, evidence.speakers()
        for speaker in speakers:
            if key not in speaker.known:
                speaker.known[key] = self.of_frames(speaker.utterances())
        return np.stack([speaker.known[key] for speaker in speakers])

    @property
    def key(self) -> tuple:
        """What the inputs depend on, beside the speech."""
        fitted = (x.cpu().numpy().tobytes() for x in self.buffers())
        return ("gate", *self.basis.models, *self.sizes, self.by_speaker, *fitted)

    def joined(self, of_paths: NDArray, of_frames: NDArray) -> NDArray:
        """(rows, ``sizes``), from the same rows of ``utterance_inputs`` and of ``of_frames``."""
        return np.concatenate([of_paths[:, self._columns], of_frames], 1)

    def forward(self, evidence: Evidence, of_paths: NDArray, owners: NDArray) -> NDArray:
        """As ``joined``, for rows that belong to these utterances of the evidence."""
        if (key := self.key) not in evidence.shared:
            evidence.shared[key] = self._of_batch(evidence)
        return self.joined(of_paths, evidence.shared[key][owners])
