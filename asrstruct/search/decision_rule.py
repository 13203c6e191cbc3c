"""Weighing hypotheses by an HMM's decision rule."""

from __future__ import annotations

from typing import TypeVar

from torch import Tensor

from asrstruct.search.settings import DecisionRule
from asrstruct.spaces.base import HypothesisSpace

_Space = TypeVar("_Space", bound=HypothesisSpace)


def apply_rule(space: _Space, likelihoods: Tensor, rule: DecisionRule) -> _Space:
    """``space`` under ``rule``, given its segments' log-likelihoods."""
    return space.penalised(likelihoods * rule.scale, rule.lm_weight, rule.penalty)
