"""A trained system that transcribes audio."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.model import describe, restore
from asrstruct.data.features import compute_features
from asrstruct.data.silence import is_silent
from asrstruct.errors import InputError
from asrstruct.formats.audio import read_audio, resample
from asrstruct.formats.class_names import class_name, find_class
from asrstruct.formats.model_folder import DESCRIPTION, read_model, write_model
from asrstruct.heads.head import Head
from asrstruct.scorespace.explicit import model_gradients
from asrstruct.scorespace.feature import Basis, Feature
from asrstruct.scorespace.gathering import gather_evidence
from asrstruct.search.settings import DecisionRule, Pruning
from asrstruct.segmental.gradients import SegmentGradients

__all__ = ["Recognizer"]


class Recognizer:
    """Acoustic models, a head and a language model. Get one from ``Recognizer.load``."""

    def __init__(self, head: Head, lm: Tensor, pruning: Pruning | None) -> None:
        self._head, self._basis, self._lm, self._pruning = head, head.basis, lm, pruning

    @property
    def sample_rate(self) -> int:
        """The rate that audio is resampled to."""
        return self._basis.models[self._basis.base].features.sample_rate

    def transcribe(
        self, audio: str | Path | NDArray | Tensor, sample_rate: int | None = None
    ) -> str:
        """The words of one utterance, separated by spaces; none for silent or very short audio.

        ``audio`` is a file, or mono samples in [-1, 1] at ``sample_rate``.
        """
        samples = self._samples(audio, sample_rate)
        try:
            return self._recognise(samples)
        except InputError as error:
            if isinstance(audio, str | Path):
                raise InputError(f"{audio}: {error}") from None
            raise

    def segment_gradients(
        self,
        audio: str | Path | NDArray | Tensor,
        segments: Sequence[tuple[str, int, int]],
        sample_rate: int | None = None,
        *,
        model: str | None = None,
        second: bool = False,
    ) -> SegmentGradients:
        """The derivative vectors of (word, start frame, end frame) segments.

        There are 100 frames a second. ``model`` names one of the system's acoustic models; by
        default the one that it starts from.
        """
        models, words = self._basis.models, self._basis.words
        if model is not None and model not in models:
            raise InputError(f"model must be one of {', '.join(models)}, not {model!r}")
        if unknown := [word for word, _, _ in segments if word not in words]:
            raise InputError(f"segments: {unknown[0]!r} is not in the vocabulary")
        own = models[model or self._basis.base]
        features = compute_features(self._samples(audio, sample_rate), own.features)
        if not len(features):
            raise InputError("the audio is shorter than one frame")
        units = [(words.index(word), start, end) for word, start, end in segments]
        return model_gradients(own, features.to(self._lm.device), units, second)

    def _samples(self, audio: str | Path | NDArray | Tensor, sample_rate: int | None) -> NDArray:
        if isinstance(audio, str | Path):
            return read_audio(audio, self.sample_rate)[0]
        samples = torch.as_tensor(audio).detach().cpu().float().numpy()
        if sample_rate is None or sample_rate <= 0:
            raise InputError("samples need their sample_rate, a positive number")
        if samples.ndim != 1 or not np.isfinite(samples).all():
            raise InputError(f"samples must be finite and mono; their shape is {samples.shape}")
        return resample(samples, sample_rate, self.sample_rate)

    @torch.no_grad()
    def _recognise(self, samples: NDArray) -> str:
        if is_silent(samples, self.sample_rate):
            return ""
        features = {
            name: compute_features(samples, model.features)[None].to(self._lm.device)
            for name, model in self._basis.models.items()
        }
        lengths = torch.tensor([features[self._basis.base].shape[1]], device=self._lm.device)
        evidence = gather_evidence(self._basis, self._pruning, features, lengths, self._lm)
        (path,) = self._head(evidence).best_path()
        return " ".join(self._basis.words[unit] for unit, _, _ in path or ())

    def save(self, folder: str | Path) -> None:
        """Write a model folder, atomically."""
        basis, head = self._basis, self._head
        description = {
            "acoustic": {name: describe(model) for name, model in basis.models.items()},
            "rules": {name: asdict(rule) for name, rule in basis.rules.items()},
            "durations": asdict(basis.durations),
            "pruning": self._pruning and asdict(self._pruning),
            "scorespace": {
                name: {"class": class_name(feature), "options": vars(feature)}
                for name, feature in head.features.items()
            },
            "head": {"class": class_name(head), "options": head.options},
        }
        tensors = {"lm": self._lm, **head.state_dict(prefix="head.")}
        for name, model in basis.models.items():
            tensors |= model.state_dict(prefix=f"acoustic.{name}.")
        write_model(Path(folder), description, tensors)

    @classmethod
    def load(cls, folder: str | Path, device: str | torch.device = "cpu") -> Recognizer:
        """Open a model folder, or the model of a run folder. No stored code runs."""
        folder = Path(folder).expanduser()
        if not (folder / DESCRIPTION).exists() and (folder / "model").is_dir():
            folder /= "model"
        saved, tensors = read_model(folder)

        def under(prefix: str) -> dict[str, Tensor]:
            return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}

        try:
            basis = Basis(
                {
                    name: restore(m, under(f"acoustic.{name}."))
                    for name, m in saved["acoustic"].items()
                },
                {name: DecisionRule(**rule) for name, rule in saved["rules"].items()},
                Durations(**saved["durations"]),
            )
            features = {
                name: find_class(feature["class"], Feature)(**feature["options"])
                for name, feature in saved["scorespace"].items()
            }
            head = find_class(saved["head"]["class"], Head)(
                basis, features, **saved["head"]["options"]
            )
            head.load_state_dict(under("head."))
            lm = tensors["lm"].view(basis.num_units, basis.num_units)
            pruning = saved["pruning"] and Pruning(**saved["pruning"])
        except InputError as error:
            raise InputError(f"{folder / DESCRIPTION}: {error}") from None
        except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
            raise InputError(f"{folder / DESCRIPTION}: damaged: {error!r}") from None
        for module in (head, *basis.models.values()):
            module.to(device)
        return cls(head, lm.to(device), pruning)
