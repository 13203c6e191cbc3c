"""One option of the ``mixture`` group."""

from __future__ import annotations

from dataclasses import dataclass

from asrstruct.heads.gates import Gates
from asrstruct.heads.lists import ListSettings
from asrstruct.learning.gibbs import Sampling


@dataclass(frozen=True)
class ExpertMixtureSettings(Sampling):
    """The keys of ``conf/mixture/shared/settings.yaml``, which explains them."""

    criterion: str
    models: list[str] | None
    recentre: bool | None
    lists: ListSettings
    gate: Gates

    def builds_on(self, model: str, criterion: str) -> bool:
        return criterion == self.criterion and (self.models is None or model in self.models)
