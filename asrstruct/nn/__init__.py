"""Segmental losses, decoding and heads as PyTorch modules, for a training loop of your own."""

from importlib import import_module
from typing import Any

from asrstruct.nn.decoding import Decoder, Segment
from asrstruct.nn.losses import CmlLoss, MarginLoss, MbrLoss

# These load at first use, so that a loss does not pay for importing the heads.
_NAMES = {
    "heads": ["LogLinear"],
    "mixture": ["Hypotheses", "Mixture"],
    "features": [
        "AllLikelihoods", "Bias", "Derivatives", "Duration", "Likelihood", "SegmentNetwork",
    ],
}  # fmt: skip
_MODULES = {name: module for module, names in _NAMES.items() for name in names}
__all__ = ["CmlLoss", "Decoder", "MarginLoss", "MbrLoss", "Segment"]
__all__ += _MODULES


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
