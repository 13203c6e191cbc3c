"""The options of ``conf/system``: systems on an HMM that have settings of their own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from asrstruct.errors import InputError
from asrstruct.experiment.head_plan import HeadPlan, chosen, chosen_solver
from asrstruct.experiment.head_training import HeadTraining
from asrstruct.experiment.phone_source import on_phones
from asrstruct.experiment.systems import System, head_system
from asrstruct.experiment.typed_settings import bound, checked
from asrstruct.experiment.workspace import Workspace

if TYPE_CHECKING:
    from asrstruct.experiment.plan import Plan


@dataclass(frozen=True)
class FurtherSystem(ABC):
    """It is built on each of the tested ``models``, or on all of them."""

    models: list[str] | None

    def check(self, name: str, plan: Plan) -> None:
        tested = [model for model, stage in plan.acoustic.items() if stage.tested]
        if missing := [model for model in self.models or () if model not in tested]:
            raise InputError(
                f"system.{name}.models: {missing[0]} is not one of {', '.join(tested)}"
            )

    def builds_on(self, model: str) -> bool:
        return self.models is None or model in self.models

    @abstractmethod
    def build(self, name: str, plan: Plan, work: Workspace, hmm: System) -> System: ...


@dataclass(frozen=True)
class OwnHead(FurtherSystem):
    """The keys of ``conf/system/keshet.yaml``, which explains them."""

    second_order: bool
    scorespace: dict[str, Any]
    head: dict[str, Any]
    criterion: dict[str, Any]
    trainer: dict[str, Any]
    training: dict[str, Any]

    def _plan(self, plan: Plan) -> HeadPlan:
        training = vars(plan.training) | {"through_network": False} | self.training
        return HeadPlan(
            chosen(vars(self), "scorespace"),
            bound("head", self.head),
            bound("criterion", self.criterion, complete=True)(),
            chosen_solver(vars(self)),
            checked("training", HeadTraining, training),
        )

    def check(self, name: str, plan: Plan) -> None:
        super().check(name, plan)
        try:
            self._plan(plan).check(plan.pruning is None, self.second_order)
        except InputError as error:
            raise InputError(f"system.{name}: {error}") from None
        if not self.second_order:
            return
        if plan.segments or (plan.first_pass and plan.first_pass.arcs == "phones"):
            raise InputError(f"system.{name} has its own search, and needs a space of whole words")
        for model, stage in plan.acoustic.items():
            if stage.tested and self.builds_on(model) and stage.is_cross_word(plan.acoustic):
                raise InputError(f"system.{name} does not work with {model}'s cross-word states")

    def build(self, name: str, plan: Plan, work: Workspace, hmm: System) -> System:
        search = on_phones(work, plan.grammar, hmm.search) if self.second_order else hmm.search
        return head_system(work, name, search, self._plan(plan))
