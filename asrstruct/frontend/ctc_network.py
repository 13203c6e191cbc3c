"""A Hugging Face CTC network: loading it, refusing what is not one, and running it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, layer_norm

from asrstruct.errors import InputError, did_you_mean
from asrstruct.frontend.hugging_face import HuggingFaceModel
from asrstruct.kernels.precision import has_bf16
from asrstruct.text.ctc_tokens import CtcTokens

LAST = -1
"""The hidden layer that the output layer reads."""


class Network(HuggingFaceModel):
    """A CTC network and its input normalisation.

    ``language`` chooses an adapter and its tokens, as MMS has them.
    """

    role, auto_classes = "a CTC model", ("AutoModelForCTC", "AutoProcessor")
    instead = (
        "choose a CTC model that is fine-tuned for recognition, such as "
        "facebook/wav2vec2-base-960h, or compute CTC outputs elsewhere and use acoustic=emissions"
    )

    def __init__(
        self, source: str | Path, revision: str | None = None, language: str | None = None
    ) -> None:
        super().__init__(source, revision)
        self._language = language
        with self._transformers() as library:
            self._check(library)
        self._module = self._load()

    def _fits(self, library: Any, config: Any) -> bool:
        return type(config) in library.MODEL_FOR_CTC_MAPPING

    def _check(self, library: Any) -> None:
        source, config = self._source, self._checked_config(library)
        if (language := self._language) is None:
            return
        if getattr(config, "adapter_attn_dim", None) is None:
            raise InputError(f"{source}: has no adapters for languages, so leave language out")
        if not self._has(library, adapter := f"adapter.{language}.safetensors"):
            tokenizer = library.AutoTokenizer.from_pretrained(source, **self._options)
            known = [key for key, own in tokenizer.vocab.items() if isinstance(own, dict)]
            raise InputError(
                f"{source}: has no {adapter}; name a language by its code in the model, such as "
                f"{', '.join(known[:5]) or 'eng'}{did_you_mean(language, {*known} - {language})}"
            )

    def _network(self, library: Any) -> Any:
        self.extractor = library.AutoFeatureExtractor.from_pretrained(self._source, **self._options)
        module = super()._network(library)
        if self._language is not None:
            module.load_adapter(self._language, use_safetensors=True, revision=self._revision)
        return module

    def save(self, folder: Path) -> None:
        """With the language's adapter in its weights, so that the folder opens without one."""
        with self._transformers(folder):
            self.module.save_pretrained(folder)
            self.extractor.save_pretrained(folder)

    def tokens(self, units: str | None = None) -> CtcTokens:
        with self._transformers() as library:
            # A tokenizer of phones would otherwise want a program that turns text into them.
            options = {**self._options, "do_phonemize": False}
            tokenizer = library.AutoTokenizer.from_pretrained(self._source, **options)
            if self._language is not None:
                tokenizer.set_target_lang(self._language)
            config, special = self.module.config, set(tokenizer.all_special_tokens)
            listed = [*tokenizer.get_vocab().items(), *getattr(tokenizer, "encoder", {}).items()]
            names = {output: token for token, output in listed}
            tokens = [names.get(output, "") for output in range(config.vocab_size)]
            between = str(getattr(tokenizer, "word_delimiter_token", None))
            own = getattr(tokenizer, "backend_tokenizer", None)
            return CtcTokens.of(
                ["" if token in special else token for token in tokens],
                int(config.pad_token_id),
                tokens.index(between) if between in tokens else None,
                units or ("phones" if "Phoneme" in type(tokenizer).__name__ else None),
                own.to_str() if own else "",
            )

    def _inner(self, states: Sequence[Tensor], layer: int, frames: int) -> Tensor:
        """Normalised, since layers differ greatly in scale, and at the outputs' frame rate."""
        if not -len(states) <= layer < len(states):
            raise InputError(f"{self._source}: has the layers 0 to {len(states) - 1}, not {layer}")
        values = states[layer][0].float()
        return adaptive_avg_pool1d(layer_norm(values, values.shape[1:]).T, frames).T

    @torch.no_grad()
    def __call__(
        self, samples: NDArray, layers: Sequence[int] | bool = (), bf16: bool = False
    ) -> Tensor:
        """(frames, values): the log-posteriors, then each of the ``layers``; True is ``LAST``."""
        layers = [LAST] * layers if isinstance(layers, bool) else layers
        module, last = self.module, list[Tensor]()
        rate, head = self.extractor.sampling_rate, getattr(module, "lm_head", None)
        inputs = self.extractor(samples, sampling_rate=rate, return_tensors="pt").to(module.device)
        with ExitStack() as stack:
            if bf16 and has_bf16(module.device):
                stack.enter_context(torch.autocast(module.device.type, torch.bfloat16))
            if head is not None:
                stack.enter_context(head.register_forward_pre_hook(lambda _, x: last.extend(x)))
            wants_inner = any(layer != LAST or head is None for layer in layers)
            output = module(**inputs, output_hidden_states=wants_inner)
        parts = [logits := output.logits[0].float().log_softmax(1)]
        for layer in layers:
            if layer == LAST and last:
                parts.append(last[0][0].float())
            else:
                parts.append(self._inner(output.hidden_states, layer, len(logits)))
        return torch.cat(parts, 1).cpu()
