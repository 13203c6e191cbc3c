"""Turning a configuration into checked objects, before any work is done."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from asrstruct.criteria.criterion import Criterion
from asrstruct.data.manifest import Corpus
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic_stage import AcousticStage
from asrstruct.experiment.head_training import HeadTraining
from asrstruct.experiment.typed_settings import bound, checked
from asrstruct.experiment.vocabulary import Grammar
from asrstruct.heads.head import Head
from asrstruct.scorespace.feature import Feature
from asrstruct.search.settings import Pruning

_TOP_LEVEL = {
    "out": str | Path,
    "cache": str | Path | None,
    "seed": int,
    "device": str,
    "cross_fit": bool,
    "combine": bool,
}


def _chosen(config: Mapping[str, Any], group: str) -> dict[str, Any]:
    """A group's chosen options. A recipe's settings for the others have no ``_target_``."""
    sections = config.get(group) or {}
    return {
        name: bound(f"{group}.{name}", section, complete=True)()
        for name, section in sections.items()
        if isinstance(section, dict) and "_target_" in section
    }


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device={name} cannot be used: {str(error).splitlines()[0]}") from None
    return device


@dataclass(frozen=True)
class Plan:
    """What a run will do."""

    out: Path
    cache: Path
    seed: int
    device: torch.device
    cross_fit: bool
    corpus: Callable[[Path], Corpus]
    grammar: Grammar
    acoustic: dict[str, AcousticStage]
    combine: bool
    pruning: Pruning | None
    scorespace: dict[str, Feature]
    head: Callable[..., Head]
    criteria: dict[str, Criterion]
    training: HeadTraining

    @classmethod
    def read(cls, config: Mapping[str, Any]) -> Plan:
        for key, kind in _TOP_LEVEL.items():
            config = {**config, key: checked(key, kind, config.get(key))}
        if not config["out"] or not 0 <= config["seed"] < 2**31:
            raise InputError("out must name a folder, and seed must lie between 0 and 2^31")
        acoustic = _chosen(config, "acoustic")
        if next(iter(acoustic), None) != "gmm":
            raise InputError("acoustic: every model starts from the alignments of gmm; add it")
        out = Path(config["out"]).expanduser()
        plan = cls(
            out,
            Path(config["cache"]).expanduser() if config["cache"] else out / "cache",
            config["seed"],
            _device(config["device"]),
            config["cross_fit"],
            bound("corpus", config["corpus"]),
            checked("grammar", Grammar, config["grammar"]),
            acoustic,
            config["combine"],
            checked("space.pruning", Pruning | None, config["space"]["pruning"]),
            _chosen(config, "scorespace"),
            bound("head", config["head"]),
            _chosen(config, "criterion"),
            checked("training", HeadTraining, config["training"]),
        )
        if plan.training.through_network and not any(a.has_network for a in acoustic.values()):
            raise InputError("training.through_network needs a network; choose acoustic=hybrid")
        return plan
