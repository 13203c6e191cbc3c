"""A vector that describes a voice, from frames alone."""

from __future__ import annotations

import warnings

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from asrstruct.heads.principal_components import principal_components

_CLASSES, _DIM = 16, 16
_RELEVANCE = 16.0  # the frames that a class's own mean counts for


class SpeakerVectors(nn.Module):
    """A mean supervector: how far an utterance's frames lie from the means of their classes.

    The classes are k-means clusters of the frames' principal components. The offsets are MAP
    estimates, so a class that is not heard has none. A gate keeps their principal components,
    which are close to an i-vector.
    """

    SIZE = _CLASSES * _DIM
    projection: Tensor
    means: Tensor

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.register_buffer("projection", torch.zeros(dim + 1, _DIM))
        self.register_buffer("means", torch.zeros(_CLASSES, _DIM))

    def fit(self, frames: NDArray) -> None:
        """To a sample (frames, dim) of the training speech."""
        from scipy.cluster.vq import kmeans2

        matrix = principal_components(frames, _DIM)
        matrix = np.pad(matrix, ((0, 0), (0, _DIM - matrix.shape[1])))
        points = (frames - frames.mean(0)) @ matrix
        starts = points[np.random.default_rng(0).integers(len(points), size=_CLASSES)]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "One of the clusters is empty")
            self.means.copy_(torch.from_numpy(kmeans2(points, starts, minit="matrix")[0]))
        self.projection.copy_(torch.from_numpy(np.vstack([matrix, -frames.mean(0) @ matrix])))

    def forward(self, frames: Tensor) -> NDArray:
        """(``SIZE``,) from one utterance's (frames, dim)."""
        projection, means = self.projection.cpu().numpy(), self.means.cpu().numpy()
        points = frames.cpu().numpy() @ projection[:-1] + projection[-1]
        members = np.eye(_CLASSES)[((means**2).sum(1) - 2 * points @ means.T).argmin(1)]
        counts = members.sum(0)[:, None]
        return ((members.T @ points - counts * means) / (counts + _RELEVANCE)).ravel()
