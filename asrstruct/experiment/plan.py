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
from asrstruct.experiment.given_lattices import GivenSettings
from asrstruct.experiment.head_training import CrossValidation, HeadTraining
from asrstruct.experiment.typed_settings import bound, checked
from asrstruct.experiment.vocabulary import GrammarSettings
from asrstruct.heads.head import Head
from asrstruct.scorespace.feature import Feature, PairFeature
from asrstruct.scorespace.lattice_posteriors import LatticePosteriors
from asrstruct.search.settings import FirstPassSettings, Pruning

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


def _in_order(stages: Mapping[str, AcousticStage]) -> dict[str, AcousticStage]:
    """The stages as they are listed, except that each comes after those that it needs."""
    ordered: dict[str, AcousticStage] = {}

    def add(name: str, waiting: tuple[str, ...]) -> None:
        for key, other in stages[name].needs.items():
            place = f"acoustic.{name}.{key}"
            if other not in stages:
                raise InputError(f"{place}: {other} is not in this run: {', '.join(stages)}")
            if other in waiting:
                raise InputError(f"{place}: a circle: {' needs '.join([*waiting, other])}")
            add(other, (*waiting, other))
        ordered.setdefault(name, stages[name])

    for name in stages:
        add(name, (name,))
    return ordered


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
    cross_validation: CrossValidation
    grammar: GrammarSettings
    acoustic: dict[str, AcousticStage]
    combine: bool
    pruning: Pruning | None
    first_pass: FirstPassSettings | None
    given: GivenSettings | None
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
        acoustic = _in_order(_chosen(config, "acoustic"))
        if alone := [name for name, stage in acoustic.items() if stage.stands_alone]:
            if len(acoustic) > 1:
                raise InputError(
                    f"acoustic: {alone[0]} has its own units and frames, so no other model can "
                    "share its run"
                )
        elif next(iter(acoustic), None) != "gmm":
            raise InputError("acoustic: every model starts from the alignments of gmm; add it")
        out = Path(config["out"]).expanduser()
        plan = cls(
            out,
            Path(config["cache"]).expanduser() if config["cache"] else out / "cache",
            config["seed"],
            _device(config["device"]),
            config["cross_fit"],
            bound("corpus", config["corpus"]),
            checked("cross_validation", CrossValidation, config["cross_validation"]),
            checked("grammar", GrammarSettings, config["grammar"]),
            acoustic,
            config["combine"],
            checked("space.pruning", Pruning | None, config["space"]["pruning"]),
            checked(
                "space.first_pass", FirstPassSettings | None, config["space"].get("first_pass")
            ),
            checked("space.given", GivenSettings | None, config["space"].get("given")),
            _chosen(config, "scorespace"),
            bound("head", config["head"]),
            _chosen(config, "criterion"),
            checked("training", HeadTraining, config["training"]),
        )
        plan._check_pairings()
        return plan

    def _check_pairings(self) -> None:
        if self.training.through_network and not any(a.has_network for a in self.acoustic.values()):
            raise InputError("training.through_network needs a network; choose acoustic=hybrid")
        if self.first_pass is None and (self.grammar.kind == "ngram" or self.grammar.rescore):
            raise InputError("grammar.kind=ngram and grammar.rescore need space=lattice")
        if self.first_pass is not None and self.pruning is None:
            raise InputError("space.pruning cannot be null with a first pass")
        if self.cross_validation.below_words and not self.cross_fit:
            raise InputError(
                "cross-validation needs cross_fit=true; or set cross_validation.below_words=0"
            )
        for name, feature in self.scorespace.items():
            if isinstance(feature, PairFeature) and self.pruning is None:
                raise InputError(f"scorespace {name} needs a lattice; choose space=pruned")
        word_arcs = self.given and self.first_pass and self.first_pass.arcs == "words"
        if not word_arcs and any(
            isinstance(f, LatticePosteriors) for f in self.scorespace.values()
        ):
            raise InputError("scorespace lattice_posteriors needs space=imported, with word arcs")
