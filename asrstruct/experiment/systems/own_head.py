"""The system of ``conf/system/keshet.yaml``: a head with settings of its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from asrstruct.errors import InputError
from asrstruct.experiment.config.head_plan import HeadPlan, chosen, chosen_solver
from asrstruct.experiment.config.instantiate import bound, checked
from asrstruct.experiment.plan import FurtherSystem, Plan
from asrstruct.experiment.run.sources.phones import on_phones, require_few_words
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.experiment.systems.base import TrainedSystem
from asrstruct.experiment.systems.heads import head_system
from asrstruct.training.head import HeadTraining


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
            raise InputError(
                f"system.{name} has its own search, and needs a space of whole words; set system=[]"
            )
        for model, stage in plan.acoustic.items():
            if stage.tested and self.builds_on(model) and stage.is_cross_word(plan.acoustic):
                raise InputError(
                    f"system.{name} does not work with {model}'s cross-word states; "
                    f"try acoustic=gmm system.{name}.models=[gmm]"
                )

    def check_data(self, plan: Plan, work: Workspace) -> None:
        if self.second_order:
            require_few_words(work, plan.grammar)

    def build(self, name: str, plan: Plan, work: Workspace, hmm: TrainedSystem) -> TrainedSystem:
        models = on_phones(work, plan.grammar, hmm.models) if self.second_order else hmm.models
        return head_system(work, name, models, self._plan(plan))
