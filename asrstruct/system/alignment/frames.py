"""The frames of a recording's pieces, laid end to end, and their emissions."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator
from typing import IO

import numpy as np
import torch
from numpy.typing import NDArray

from asrstruct.acoustic.model import AcousticModel
from asrstruct.audio.vad import Span
from asrstruct.system.alignment.filler import Filler

_LOWEST, _RULED_OUT = -50.0, -1e4
_KEPT_PIECES = 4


class ScoredFrames:
    """Emissions are times ``scale``, and relative to each frame's best. After the pdfs' columns
    comes the ``filler``'s, and then that of the best pdf of silence.

    Only features are kept, in ``store``, unless the emissions are smaller. Where audio was left out
    between two pieces there is one further frame, which no word can hold.
    """

    def __init__(
        self, model: AcousticModel, scale: float, filler: Filler, store: IO[bytes]
    ) -> None:
        self._model, self._scale, self._filler, self._store = model, scale, filler, store
        self._stores_emissions = model.inventory.num_pdfs <= model.front_end.dim
        self.rate, self.edges = model.front_end.frame_rate, [0]
        self._places, self._spans = list[int](), list[Span]()
        self._fillers, self._speech, self._starts = (
            list[NDArray](),
            list[NDArray](),
            list[NDArray](),
        )
        self._kept: dict[int, NDArray] = {}

    @torch.no_grad()
    def _scored(self, features: NDArray) -> NDArray:
        frames = torch.from_numpy(features).to(device := self._model.centre.device)
        found = self._model(frames[None], torch.tensor([len(frames)], device=device))[0].float()
        return (found - found.amax(1, keepdim=True)).mul_(self._scale).clamp_(_LOWEST).cpu().numpy()

    def _keep(self, piece: int, scored: NDArray) -> NDArray:
        silence, filler = self._model.inventory.silence_pdfs, self._fillers[piece]
        block = np.empty((len(filler), scored.shape[1] + 2), np.float32)
        gap = len(filler) - len(scored)
        block[gap:, :-2], block[:gap, :silence], block[:gap, silence:] = scored, 0.0, _RULED_OUT
        block[:, -2], block[:, -1] = filler, block[:, :silence].max(1)
        self._kept = dict([*self._kept.items(), (piece, block)][-_KEPT_PIECES:])
        return block

    def add(self, span: Span, features: NDArray) -> NDArray:
        """Append a piece, and give its emissions."""
        scored = self._scored(features)
        self._places.append(self._store.seek(0, 2))
        np.save(self._store, scored if self._stores_emissions else features)
        gap = int(bool(self._spans) and self._spans[-1][1] < span[0])
        filler, is_speech = (np.pad(x, (gap, 0)) for x in self._filler(scored))
        self._spans.append(span)
        self._fillers.append(filler)
        self._speech.append(is_speech)
        self._starts.append(span[0] + np.arange(-gap, len(scored)) / self.rate)
        self.edges.append(self.edges[-1] + len(filler))
        return self._keep(len(self._places) - 1, scored)

    def emissions(self, first: int, last: int) -> Iterator[NDArray]:
        """Those of the frames ``first:last``, in blocks."""
        while first < last:
            piece = bisect_right(self.edges, first) - 1
            if (block := self._kept.get(piece)) is None:
                self._store.seek(self._places[piece])
                stored = np.load(self._store)
                block = self._keep(
                    piece, stored if self._stores_emissions else self._scored(stored)
                )
            yield block[first - self.edges[piece] : last - self.edges[piece]]
            first = self.edges[piece + 1]

    def starts(self) -> NDArray:
        """Each frame's time in the recording."""
        return np.concatenate(self._starts)

    def filler(self) -> NDArray:
        """The filler's column."""
        return np.concatenate(self._fillers)

    def is_speech(self) -> NDArray:
        """Whether the filler hears speech in each frame."""
        return np.concatenate(self._speech)
