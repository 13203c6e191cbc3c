"""A clean GMM-HMM, compensated for each utterance's noise and channel by a vector Taylor series."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.acoustic.adaptation.noise_estimation import compensated, first_guess, improve
from asrstruct.acoustic.adaptation.state_bigram import TwoPass, occupied
from asrstruct.acoustic.adaptation.vts_mismatch import Mismatch, Noise
from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.model import AcousticModel, Information
from asrstruct.frontend.spectral import FeatureConfig


@dataclass(frozen=True)
class WithNoise(TwoPass):
    """MFCCs, and beside each frame the noise of ``components`` Gaussians that the utterance has."""

    components: int
    phase: float

    @staticmethod
    def size_for(cepstra: FeatureConfig, components: int) -> int:
        statics = cepstra.num_ceps
        return cepstra.dim + components * (1 + statics + cepstra.dim) + statics

    @property
    def label(self) -> str:
        return "noise"

    @property
    def cepstra(self) -> FeatureConfig:
        (source,) = self.sources
        assert isinstance(source, FeatureConfig)
        return source

    def estimates(self, frames: Tensor) -> list[tuple[Noise, float]]:
        """The noise at the start and after each pass, with the log-likelihood before each."""
        model, mismatch = self.part("model"), Mismatch(self.cepstra.cosines, self.phase)
        start = first_guess(model, mismatch, frames, self.cepstra.num_ceps, self.components)
        found = [(start, -torch.inf)]
        for _ in range(self.iterations):
            noisy = compensated(model, mismatch, noise := found[-1][0])
            emissions = self.scale * noisy(frames[None], None)[0]
            total, *places = occupied(self.part("bigram"), emissions)
            found.append((improve(model, noisy, mismatch, noise, frames, tuple(places)), total))
        return found

    def convert(self, frames: Tensor) -> Tensor:
        if not len(frames):
            return frames.new_zeros(0, self.size)
        values = torch.cat([part.flatten() for part in self.estimates(frames)[-1][0]])
        return torch.cat([frames, values.expand(len(frames), -1)], 1)

    def noise(self, frame: Tensor) -> Noise:
        """What ``convert`` put beside this frame."""
        count, statics, dim = self.components, self.cepstra.num_ceps, self.cepstra.dim
        sizes = [dim, count, count * statics, count * dim, statics]
        _, weights, means, variances, channel = frame.split(sizes)
        return Noise(weights, means.view(count, -1), variances.view(count, -1, statics), channel)


class Vts(AcousticModel):
    """Derivatives are for the compensated Gaussians.

    A change is given in the clean Gaussians' units, and stretched as the compensation stretches
    their deviations. So weights mean the same in any noise.
    """

    front_end: WithNoise

    def __init__(self, inventory: Inventory, front_end: WithNoise, gaussians: int = 1) -> None:
        super().__init__(inventory, front_end, gaussians=gaussians)
        self.clean = Gmm(inventory, front_end.cepstra, gaussians)

    @classmethod
    def of(cls, clean: Gmm, front_end: WithNoise) -> Vts:
        model = cls(clean.inventory, front_end, len(clean.weights))
        model.clean = clean
        return model.to(clean.centre.device)

    def _each(
        self, function: Callable[[Gmm, Tensor], Tensor], features: Tensor, lengths: Tensor
    ) -> Tensor:
        """``function`` of each utterance's model and its cepstra (1, frames, dim), padded."""
        cepstra, rows = self.front_end.cepstra, []
        mismatch = Mismatch(cepstra.cosines.to(features), self.front_end.phase)
        for frames, length in zip(features, lengths.tolist(), strict=True):
            noisy = self.clean
            if length:
                noisy = compensated(self.clean, mismatch, self.front_end.noise(frames[0]))
            values = function(noisy, frames[None, : max(length, 1), : cepstra.dim])
            rows.append(pad(values, (0, 0, 0, len(frames) - values.shape[1])))
        return torch.cat(rows)

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        return self._each(lambda noisy, frames: noisy(frames, lengths), features, lengths)

    def information(self) -> dict[str, Information]:
        return self.clean.information()

    def _stretched(
        self, changes: Mapping[str, Tensor], noisy: Gmm, pdfs: Tensor
    ) -> dict[str, Tensor]:
        clean = self.clean.variances[:, pdfs]
        ratios = noisy.variances[:, pdfs].unflatten(0, (-1, len(clean))) / clean
        factors = {"means": ratios.sqrt(), "variances": ratios, "weights": ratios[..., :1] ** 0}
        return {name: (factors[name] * change).flatten(0, 1) for name, change in changes.items()}

    def moved(
        self, changes: Mapping[str, Tensor], pdfs: Tensor, features: Tensor, lengths: Tensor
    ) -> Tensor:
        def emissions(noisy: Gmm, frames: Tensor) -> Tensor:
            return noisy.moved(self._stretched(changes, noisy, pdfs), pdfs, frames, lengths)

        return self._each(emissions, features, lengths)

    def tangents(
        self, direction: Mapping[str, Tensor], pdfs: Tensor, features: Tensor, lengths: Tensor
    ) -> Tensor:
        def slopes(noisy: Gmm, frames: Tensor) -> Tensor:
            return noisy.tangents(self._stretched(direction, noisy, pdfs), pdfs, frames, lengths)

        return self._each(slopes, features, lengths)
