"""Loading a Hugging Face model from the hub or a folder, so that no stored code runs."""

from __future__ import annotations

import hashlib
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import torch

from asrstruct.errors import InputError

_WEIGHTS = ("model.safetensors", "model.safetensors.index.json")


def model_source(model: str | Path) -> str | Path:
    """A folder as a ``Path``, or else a name on the hub."""
    folder = Path(model).expanduser()
    if not folder.exists() and str(model).startswith(("/", ".", "~")):
        raise InputError(f"{model}: no such folder")
    return folder if folder.exists() else str(model)


class HuggingFaceModel(ABC):
    """A pickled one holds no weights: the process that gets it loads them from the same files,
    if it ever runs it.

    For messages, ``role`` says what the model should be, and ``instead`` what to choose if it is
    not. ``auto_classes`` name those of transformers that load the network and its preprocessing.
    """

    role: ClassVar[str]
    instead: ClassVar[str]
    auto_classes: ClassVar[tuple[str, str]]

    def __init__(self, source: str | Path, revision: str | None = None) -> None:
        self._source = source.absolute() if isinstance(source, Path) else source
        self._revision, self._device = revision, torch.device("cpu")
        self._module: Any = None
        self._digest = ""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_module": None, "extractor": None}

    def __deepcopy__(self, memo: object) -> HuggingFaceModel:
        """Copies of a model share it: it never changes."""
        return self

    @contextmanager
    def _transformers(self, folder: Path | None = None) -> Iterator[Any]:
        """The library, kept quiet, with its failures as ``InputError``."""
        try:
            import transformers
        except ImportError:
            raise InputError(
                'a pretrained model needs the transformers package: pip install ".[pretrained]"'
            ) from None
        logging, source = transformers.utils.logging, folder or self._source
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
            raise InputError(f"{source}: cannot be used as {self.role}: {cause}") from None
        finally:
            logging.set_verbosity(verbosity)
            if bars:
                logging.enable_progress_bar()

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

    @abstractmethod
    def _fits(self, library: Any, config: Any) -> bool:
        """Whether a model of this configuration can play the ``role``."""

    def _checked_config(self, library: Any) -> Any:
        """Refuse what can be told without loading the weights."""
        source, instead = self._source, self.instead
        if isinstance(source, Path) and not self._has(library, "config.json"):
            raise InputError(f"{source}: not a Hugging Face model, with a config.json; {instead}")
        config = library.AutoConfig.from_pretrained(source, **self._options)
        if not self._fits(library, config):
            raise InputError(f"{source}: {config.model_type} is not {self.role}; {instead}")
        if not any(self._has(library, name) for name in _WEIGHTS):
            raise InputError(
                f"{source}: has no safetensors weights, and pickled ones are not read, since they "
                "can run code. If you trust it, convert it in Python, and name the new folder: "
                f"for part in {', '.join(self.auto_classes)}: part.from_pretrained('{source}')"
                ".save_pretrained('FOLDER')"
            )
        return config

    def _network(self, library: Any) -> Any:
        module, report = getattr(library, self.auto_classes[0]).from_pretrained(
            self._source, use_safetensors=True, output_loading_info=True, **self._options
        )
        if missing := [key for key in report["missing_keys"] if "masked_spec" not in key]:
            raise InputError(
                f"{self._source}: lacks the weights {sorted(missing)[0]}, so it must be fine-tuned "
                f"first; {self.instead}"
            )
        return module

    def _load(self) -> Any:
        with self._transformers() as library:
            module = self._network(library)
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

    def digest(self) -> str:
        """Of the weights that the outputs depend on."""
        if not self._digest:
            digest = hashlib.sha256()
            for name, weights in sorted(self.module.state_dict().items()):
                if "masked_spec" not in name:
                    digest.update(weights.cpu().contiguous().numpy().data)
            self._digest = digest.hexdigest()[:24]
        return self._digest
