"""One option of the ``mixture`` group."""

from __future__ import annotations

from dataclasses import dataclass, field

from asrstruct.errors import InputError
from asrstruct.heads.gates import Gates
from asrstruct.heads.lists import ListSettings
from asrstruct.heads.mixture import AVERAGES
from asrstruct.learning.gibbs import Sampling


@dataclass(frozen=True)
class ExpertMixtureSettings(Sampling):
    """The keys of ``conf/mixture/shared/settings.yaml``, which explains them."""

    criterion: str
    models: list[str] | None
    recentre: bool | None
    lists: ListSettings
    gate: Gates
    average: str = "posteriors"
    scales: list[float] = field(default_factory=lambda: [1.0])

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.average not in AVERAGES:
            raise InputError(
                f"a mixture's average must be weights or posteriors, not {self.average}"
            )
        if not self.scales or not all(0 <= scale <= 1 for scale in self.scales):
            raise InputError(f"a mixture's scales must be numbers from 0 to 1, not {self.scales}")

    @property
    def candidates(self) -> list[tuple[float, bool]]:
        """What development data chooses among: a scale on the offsets, and whether they are
        recentred. The nearest to the single expert comes first, and so wins a tie."""
        moves = [False, True] if self.recentre is None else [self.recentre]
        return [(x, move) for x in sorted({*self.scales}) for move in (moves if x else moves[:1])]

    def builds_on(self, model: str, criterion: str) -> bool:
        return criterion == self.criterion and (self.models is None or model in self.models)
