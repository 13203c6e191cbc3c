"""What a head is made of and how it is trained, checked for parts that cannot work together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from asrstruct.criteria.criterion import Criterion
from asrstruct.criteria.margin import Margin
from asrstruct.errors import InputError
from asrstruct.experiment.config.instantiate import bound
from asrstruct.heads.head import Head
from asrstruct.learning.objective import Solver
from asrstruct.scorespace.base import Feature, PairFeature
from asrstruct.training.head import HeadTraining


def chosen(config: Mapping[str, Any], group: str) -> dict[str, Any]:
    """A group's chosen options. A recipe's settings for the others have no ``_target_``."""
    sections = config.get(group) or {}
    return {
        name: bound(f"{group}.{name}", section, complete=True)()
        for name, section in sections.items()
        if isinstance(section, dict) and "_target_" in section
    }


def chosen_solver(config: Mapping[str, Any]) -> Solver | None:
    """None stands for Adam."""
    section = config["trainer"]
    return bound("trainer", section, complete=True)() if section["_target_"] else None


def check_features(features: Mapping[str, Feature], dense: bool, second_order: bool) -> None:
    for name, feature in features.items():
        if feature.is_second_order and not second_order:
            raise InputError(f"scorespace {name} needs the second-order search of system=keshet")
        if second_order and feature.history > 1:
            raise InputError(f"scorespace {name}: the second-order search knows one word before")
        is_network = feature.splits_lattice or not feature.is_linear
        if second_order and is_network:
            raise InputError(f"scorespace {name} needs a lattice, not the second-order search")
        if (is_network or isinstance(feature, PairFeature)) and dense and not second_order:
            raise InputError(f"scorespace {name} needs a lattice; choose space=pruned")


def require_linear(features: Mapping[str, Feature], user: str, remedy: str) -> None:
    for name, feature in features.items():
        if not feature.is_linear:
            raise InputError(
                f"{user} needs scores that are linear in the weights, and scorespace {name} is a "
                f"network; {remedy}"
            )


def check_solver(solver: Solver | None, features: Mapping[str, Feature]) -> None:
    if solver and solver.needs_linear:
        require_linear(features, "this trainer", "choose trainer=adam, lbfgs or rprop")


@dataclass(frozen=True)
class HeadPlan:
    scorespace: dict[str, Feature]
    head: partial[Head]
    criterion: Criterion
    solver: Solver | None
    training: HeadTraining

    def check(self, dense: bool, second_order: bool = False) -> None:
        check_features(self.scorespace, dense, second_order)
        if isinstance(kind := self.head.func, type) and issubclass(kind, Head):
            kind.check(self.scorespace, **self.head.keywords)
        check_solver(self.solver, self.scorespace)
        if self.solver:
            self.solver.check(self.criterion, self.training, dense or second_order)
        if second_order and (not isinstance(self.criterion, Margin) or self.criterion.exact_level):
            raise InputError(
                "the second-order search finds best paths alone, so it needs the margin "
                "criterion, with an approximate cost"
            )
