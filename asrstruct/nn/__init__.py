"""Segmental losses, decoding and heads as PyTorch modules, for a training loop of your own."""

from asrstruct.nn.decoding import Decoder, Segment
from asrstruct.nn.losses import CmlLoss, MarginLoss, MbrLoss

__all__ = ["CmlLoss", "Decoder", "MarginLoss", "MbrLoss", "Segment"]
