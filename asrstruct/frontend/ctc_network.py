"""A Hugging Face CTC network: loading it, refusing what is not one, and running it."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, layer_norm

from asrstruct.errors import InputError, did_you_mean
from asrstruct.kernels.precision import has_bf16
from asrstruct.text.ctc_tokens import CtcTokens

LAST = -1
"""The hidden layer that the output layer reads."""

_WEIGHTS = ("model.safetensors", "model.safetensors.index.json")
_INSTEAD = (
    "choose a CTC model that is fine-tuned for recognition, such as facebook/wav2vec2-base-960h, "
    "or compute CTC outputs elsewhere and use acoustic=emissions"
)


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
    """A CTC network and its input normalisation, from the hub or a folder. No stored code runs.

    ``language`` chooses an adapter and its tokens, as MMS has them. A pickled network holds no
    weights: the process that gets it loads them from the same files, if it ever runs it.
    """

    def __init__(
        self, source: str | Path, revision: str | None = None, language: str | None = None
    ) -> None:
        self._source = source.absolute() if isinstance(source, Path) else source
        self._revision, self._language, self._device = revision, language, torch.device("cpu")
        with _transformers(self._source) as library:
            self._check(library)
        self._module: Any = self._load()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_module": None, "extractor": None}

    def __deepcopy__(self, memo: object) -> Network:
        """Copies of a model share it: it never changes."""
        return self

    @property
    def _options(self) -> dict[str, Any]:
        return {"revision": self._revision, "trust_remote_code": False}

    def _has(self, library: Any, name: str) -> bool:
        if isinstance(self._source, Path):
            return (self._source / name).is_file()
        try:
            file = Path(library.utils.cached_file(self._source, name, revision=self._revision))
        except OSError as error:
            if "does not appear to have" not in str(error):
                raise
            return False
        if file.parent.parent.name == "snapshots":
            # Other processes must get the same weights, even if the branch moves on.
            self._revision = file.parent.name
        return True

    def _check(self, library: Any) -> None:
        """Refuse what can be told without loading the weights."""
        source = self._source
        if isinstance(source, Path) and not self._has(library, "config.json"):
            raise InputError(f"{source}: not a Hugging Face model, with a config.json; {_INSTEAD}")
        config = library.AutoConfig.from_pretrained(source, **self._options)
        if type(config) not in library.MODEL_FOR_CTC_MAPPING:
            raise InputError(f"{source}: {config.model_type} is not a CTC model; {_INSTEAD}")
        if not any(self._has(library, name) for name in _WEIGHTS):
            raise InputError(
                f"{source}: has no safetensors weights, and pickled ones are not read, since they "
                "can run code. If you trust it, convert it in Python, and name the new folder: "
                f"for part in AutoModelForCTC, AutoProcessor: part.from_pretrained('{source}')"
                ".save_pretrained('FOLDER')"
            )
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

    def _load(self) -> Any:
        with _transformers(source := self._source) as library:
            self.extractor = library.AutoFeatureExtractor.from_pretrained(source, **self._options)
            module, report = library.AutoModelForCTC.from_pretrained(
                source, use_safetensors=True, output_loading_info=True, **self._options
            )
            if missing := [key for key in report["missing_keys"] if "masked_spec" not in key]:
                raise InputError(
                    f"{source}: lacks the weights {sorted(missing)[0]}, so it must be fine-tuned "
                    f"first; {_INSTEAD}"
                )
            if self._language is not None:
                module.load_adapter(self._language, use_safetensors=True, revision=self._revision)
        return module.float().eval().requires_grad_(False).to(self._device)

    @property
    def module(self) -> Any:
        if self._module is None:
            self._module = self._load()
        return self._module

    def use(self, device: torch.device) -> None:
        self._device = device
        if self._module is not None:
            self._module.to(device)

    def save(self, folder: Path) -> None:
        """With the language's adapter in its weights, so that the folder opens without one."""
        with _transformers(folder):
            self.module.save_pretrained(folder)
            self.extractor.save_pretrained(folder)

    def tokens(self, units: str | None = None) -> CtcTokens:
        with _transformers(self._source) as library:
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

    def digest(self) -> str:
        """Of the weights that the outputs depend on."""
        digest = hashlib.sha256()
        for name, weights in sorted(self.module.state_dict().items()):
            if "masked_spec" not in name:
                digest.update(weights.cpu().contiguous().numpy().data)
        return digest.hexdigest()[:24]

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
