"""The outputs of a Hugging Face CTC network, as features."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from asrstruct.errors import InputError
from asrstruct.frontend.base import FrontEnd
from asrstruct.frontend.token_files import open_tokens, save_tokens
from asrstruct.text.ctc_tokens import CtcTokens

_SHORTEST_SECONDS = 0.05
# Attention is quadratic in the frames, so long audio goes through in overlapping windows.
_WINDOW_SECONDS, _CONTEXT_SECONDS = 40, 4


@contextmanager
def _transformers(source: str | Path) -> Iterator[Any]:
    """The library, kept quiet, with its failures as ``InputError``."""
    try:
        import transformers
    except ImportError:
        raise InputError(
            'a pretrained model needs the transformers package: pip install ".[pretrained]"'
        ) from None
    logging = transformers.utils.logging
    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    if not (isinstance(source, str) and sys.stderr.isatty()):  # only a download is worth a bar
        logging.disable_progress_bar()
    try:
        yield transformers
    except InputError:
        raise
    except Exception as error:  # the hub, the tokenizers and safetensors each have their own
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise InputError(f"{source}: cannot be used as a CTC model: {cause}") from None
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()


class Network:
    """A CTC network and its input normalisation, from the hub or a folder. No stored code runs."""

    def __init__(self, source: str | Path, revision: str | None = None) -> None:
        self._source, self._options = source, {"revision": revision, "trust_remote_code": False}
        with _transformers(source) as library:
            self.module, report = library.AutoModelForCTC.from_pretrained(
                source, use_safetensors=True, output_loading_info=True, **self._options
            )
            if missing := [key for key in report["missing_keys"] if "masked_spec" not in key]:
                raise InputError(
                    f"{source}: lacks the weights {sorted(missing)[0]}; "
                    "it must be fine-tuned for recognition"
                )
            self.extractor = library.AutoFeatureExtractor.from_pretrained(source, **self._options)
        self.module.float().eval().requires_grad_(False)

    def tokens(self) -> CtcTokens:
        with _transformers(self._source) as library:
            tokenizer = library.AutoTokenizer.from_pretrained(self._source, **self._options)
            config, special = self.module.config, set(tokenizer.all_special_tokens)
            names = {output: token for token, output in tokenizer.get_vocab().items()}
            tokens = [names.get(output, "") for output in range(config.vocab_size)]
            between = str(getattr(tokenizer, "word_delimiter_token", None))
            own = getattr(tokenizer, "backend_tokenizer", None)
            return CtcTokens.of(
                ["" if token in special else token for token in tokens],
                int(config.pad_token_id),
                tokens.index(between) if between in tokens else None,
                tokenizer=own.to_str() if own else "",
            )

    def digest(self) -> str:
        """Of the weights that the outputs depend on."""
        digest = hashlib.sha256()
        for name, weights in sorted(self.module.state_dict().items()):
            if "masked_spec" not in name:
                digest.update(weights.cpu().contiguous().numpy().data)
        return digest.hexdigest()[:24]

    @torch.no_grad()
    def __call__(self, samples: NDArray, hidden: bool) -> Tensor:
        rate = self.extractor.sampling_rate
        inputs = self.extractor(samples, sampling_rate=rate, return_tensors="pt")
        output = self.module(**inputs.to(self.module.device), output_hidden_states=hidden)
        parts = [output.logits[0].log_softmax(1)]
        if hidden:
            parts.append(output.hidden_states[-1][0])
        return torch.cat(parts, 1).cpu()


@dataclass(frozen=True)
class PretrainedFeatures(FrontEnd):
    """The log-posteriors of a network's ``outputs``, then ``hidden`` values of its last layer.

    ``stride`` is the samples in a frame, and ``weights`` a digest of the network.
    """

    outputs: int
    hidden: int
    stride: int
    weights: str

    @classmethod
    def of(cls, network: Network, hidden: bool) -> PretrainedFeatures:
        rate = network.extractor.sampling_rate
        probe = np.random.RandomState(0).randn(3 * rate).astype(np.float32)
        short, long = network(probe[:rate], hidden), network(probe, hidden)
        outputs, stride = network.module.config.vocab_size, 2 * rate // (len(long) - len(short))
        front_end = cls(rate, outputs, long.shape[1] - outputs, stride, network.digest())
        vars(front_end).update(_network=network, _tokens=network.tokens())
        return front_end

    @property
    def network(self) -> Network:
        return vars(self)["_network"]

    @property
    def tokens(self) -> CtcTokens | None:
        return vars(self).get("_tokens")

    @property
    def dim(self) -> int:
        return self.outputs + self.hidden

    @property
    def frame_rate(self) -> float:
        return self.sample_rate / self.stride

    @property
    def label(self) -> str:
        return "pretrained"

    def compute(self, samples: NDArray) -> Tensor:
        if len(samples) < _SHORTEST_SECONDS * self.sample_rate:
            return torch.zeros(0, self.dim)
        window, context = (round(s * self.frame_rate) for s in (_WINDOW_SECONDS, _CONTEXT_SECONDS))
        parts, done = list[Tensor](), 0
        while True:
            first = max(done - context, 0)
            end = (first + window) * self.stride
            frames = self.network(samples[first * self.stride : end], bool(self.hidden))
            if end >= len(samples):
                return torch.cat([*parts, frames[done - first :]])
            parts.append(frames[done - first : window - context])
            done += len(parts[-1])

    def use(self, device: torch.device) -> None:
        self.network.module.to(device)

    def save(self, folder: Path) -> None:
        with _transformers(folder):
            self.network.module.save_pretrained(folder)
            self.network.extractor.save_pretrained(folder)
        save_tokens(folder, self.tokens)

    def open(self, folder: Path) -> None:
        if not folder.is_dir():
            raise InputError(f"{folder}: the pretrained network is missing")
        vars(self).update(_network=Network(folder), _tokens=open_tokens(folder, self.outputs))
