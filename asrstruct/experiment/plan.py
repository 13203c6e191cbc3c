"""Turning a configuration into checked objects, before any work is done."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, fields
from functools import partial
from pathlib import Path
from pydoc import locate
from typing import Any

import torch

from asrstruct.cluster.settings import ClusterSettings
from asrstruct.corpora.corpus import Corpus
from asrstruct.criteria.cml import Cml
from asrstruct.criteria.criterion import Criterion
from asrstruct.criteria.margin import Margin
from asrstruct.errors import InputError
from asrstruct.experiment.acoustic.base import AcousticStage
from asrstruct.experiment.config.catalogue import groups
from asrstruct.experiment.config.head_plan import HeadPlan, chosen, chosen_solver, require_linear
from asrstruct.experiment.config.instantiate import bound, checked, corpus_reader
from asrstruct.experiment.device import usable_device
from asrstruct.experiment.run.sources.imported import GivenSettings
from asrstruct.experiment.run.sources.labelled_segments import SegmentSettings
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.experiment.segmentation.stage import SegmentationSettings
from asrstruct.experiment.systems.base import TrainedSystem
from asrstruct.heads.head import Head
from asrstruct.heads.kernel import Kernel
from asrstruct.learning.mixture_settings import ExpertMixtureSettings
from asrstruct.learning.objective import Solver
from asrstruct.scorespace.base import Feature
from asrstruct.scorespace.features.lattice_posteriors import LatticePosteriors
from asrstruct.scorespace.features.pronunciations import Pronunciations
from asrstruct.scorespace.features.spelling import Spelling
from asrstruct.scorespace.sentences.features import SentenceFeature, apart
from asrstruct.search.settings import FirstPassSettings, Pruning
from asrstruct.search.vocabulary import GrammarSettings
from asrstruct.system.searcher import Searcher
from asrstruct.system.searchers import AllSegmentations, FirstPassLattices
from asrstruct.training.head import CrossValidation, HeadTraining
from asrstruct.training.logs import Logging

_TOP_LEVEL = {
    "out": str | Path,
    "cache": str | Path | None,
    "seed": int,
    "device": str,
    "cross_fit": bool,
    "combine": bool,
    "combinations": list[list[str]],
    "votes": list[list[str]],
}


def _in_order(stages: Mapping[str, AcousticStage]) -> dict[str, AcousticStage]:
    """The stages as they are listed, except that each comes after those that it needs."""
    ordered: dict[str, AcousticStage] = {}

    def add(name: str, waiting: tuple[str, ...]) -> None:
        for key, other in stages[name].needs.items():
            where = f"acoustic.{name}.{key}"
            if other not in stages:
                raise InputError(
                    f"{where}: {other} is not in this run: {', '.join(stages)}; add it to "
                    "acoustic, or name one of those"
                )
            if other in waiting:
                raise InputError(f"{where}: a circle: {' needs '.join([*waiting, other])}")
            add(other, (*waiting, other))
        ordered.setdefault(name, stages[name])

    for name in stages:
        add(name, (name,))
    return ordered


def _needed(stages: Mapping[str, AcousticStage]) -> dict[str, AcousticStage]:
    """Without those that are neither tested nor lead to one that is."""
    needed = {name for name, stage in stages.items() if stage.tested}
    for name in reversed([*stages]):
        needed |= {*stages[name].needs.values()} if name in needed else set()
    first = next(iter(stages))
    if stages[next(name for name in stages if name in needed)].stands_alone:
        needed.add(first)  # whose words and frames an imported model takes
    return {name: stage for name, stage in stages.items() if name in needed}


def _sets(
    key: str, sets: list[list[str]], tested: list[str], known: set[str]
) -> list[tuple[str, ...]]:
    """The distinct sets of two or more models that this run tests."""
    if unknown := [name for names in sets for name in names if name not in known]:
        raise InputError(f"{key}: {unknown[0]} is not one of the models {', '.join(tested)}")
    ordered = (tuple(m for m in tested if m in names) for names in sets if {*names} <= {*tested})
    return [names for names in dict.fromkeys(ordered) if len(names) > 1]


def _first_pass(section: Any) -> FirstPassSettings | None:
    """A recipe's beams alone, which have no ``arcs`` beside them, do not ask for a first pass."""
    if isinstance(section, dict) and "arcs" not in section:
        return None
    return checked("space.first_pass", FirstPassSettings | None, section)


def _searcher(space: Mapping[str, Any]) -> partial[Searcher] | None:
    """None for one of ours. Which of those searches follows from ``first_pass`` alone."""
    section = {
        k: v for k, v in space.items() if k not in ("pruning", "first_pass", "given", "segments")
    }
    if "_target_" not in section:
        return None
    kind: Any = bound("space", {"_target_": section["_target_"]}).func
    if kind in (AllSegmentations, FirstPassLattices):
        return None
    base = AllSegmentations if _first_pass(space.get("first_pass")) is None else FirstPassLattices
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise InputError(
            f"space._target_: {section['_target_']} must be a subclass of "
            f"asrstruct.extend.{base.__name__} in this space"
        )
    for field in fields(kind)[len(fields(base)) :]:
        if field.name not in section and field.default is field.default_factory is MISSING:
            raise InputError(f"space.{field.name}: a value is needed")
    return bound("space", section)


def _lightning_part(key: str, section: Any) -> partial:
    """As ``bound``, for a class that may take further keywords, which then pass unchecked."""
    settings = dict(checked(key, dict, section))
    target = {"_target_": settings.pop("_target_", None)}
    try:
        kind: Any = bound(key, target, is_cached=False).func
    except NameError:  # Its annotations name what only a type checker imports.
        kind = locate(target["_target_"])
        return partial(kind, **settings)
    parameters = inspect.signature(kind).parameters
    is_open = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    named = {name: value for name, value in settings.items() if name in parameters or not is_open}
    return partial(kind, **settings | bound(key, target | named, is_cached=False).keywords)


def _logging(section: Any) -> Logging:
    section = dict(checked("logging", dict, section))
    for group in ("loggers", "callbacks"):
        key = f"logging.{group}"
        parts = (checked(key, dict | None, section.get(group)) or {}).items()
        section[group] = {n: _lightning_part(f"{key}.{n}", x) for n, x in parts if x is not None}
    return checked("logging", Logging, section)


@dataclass(frozen=True)
class ReportSettings:
    """The keys of ``report`` in ``conf/config.yaml``, which explains them."""

    examples: int

    def __post_init__(self) -> None:
        if self.examples < 0:
            raise InputError(f"report.examples cannot be negative, as {self.examples} is")


@dataclass(frozen=True)
class FurtherSystem(ABC):
    """An option of ``conf/system``, built on each of the tested ``models``, or on all."""

    models: list[str] | None

    def check(self, name: str, plan: Plan) -> None:
        tested = [model for model, stage in plan.acoustic.items() if stage.tested]
        if missing := [model for model in self.models or () if model not in tested]:
            raise InputError(
                f"system.{name}.models: {missing[0]} is not one of {', '.join(tested)}, which "
                f"are tested; set system.{name}.models=[{tested[0]}] or system=[]"
            )

    def check_data(self, plan: Plan, work: Workspace) -> None:  # noqa: B027
        """Refuse, before any training, data that ``build`` would."""

    def builds_on(self, model: str) -> bool:
        return self.models is None or model in self.models

    @abstractmethod
    def build(
        self, name: str, plan: Plan, work: Workspace, hmm: TrainedSystem
    ) -> TrainedSystem: ...


@dataclass(frozen=True)
class Plan:
    """What a run will do. ``searcher`` is a user's class, with its settings."""

    out: Path
    cache: Path
    seed: int
    device: torch.device
    cluster: ClusterSettings
    cross_fit: bool
    corpus: Callable[[Path], Corpus]
    cross_validation: CrossValidation
    grammar: GrammarSettings
    acoustic: dict[str, AcousticStage]
    combinations: list[tuple[str, ...]]
    votes: list[tuple[str, ...]]
    searcher: partial[Searcher] | None
    pruning: Pruning | None
    first_pass: FirstPassSettings | None
    given: GivenSettings | None
    segments: SegmentSettings | None
    scorespace: dict[str, Feature]
    sentences: dict[str, SentenceFeature]
    head: partial[Head]
    criteria: dict[str, Criterion]
    training: HeadTraining
    solver: Solver | None
    mixtures: dict[str, ExpertMixtureSettings]
    systems: dict[str, FurtherSystem]
    report: ReportSettings
    logging: Logging
    long_recordings: SegmentationSettings

    @classmethod
    def read(cls, config: Mapping[str, Any]) -> Plan:
        for key, kind in _TOP_LEVEL.items():
            config = {**config, key: checked(key, kind, config.get(key))}
        if not config["out"] or not 0 <= config["seed"] < 2**31:
            raise InputError("out must name a folder, and seed must lie between 0 and 2^31")
        acoustic = _in_order(chosen(config, "acoustic"))
        for name, stage in acoustic.items():
            stage.check(name, acoustic)
        first, *others = acoustic.values() or [None]
        if not (
            next(iter(acoustic), None) == "gmm" or (first and first.stands_alone and not others)
        ):
            raise InputError("acoustic: a run with any other model starts with gmm; list it first")
        tested = [name for name, stage in acoustic.items() if stage.tested]
        with_heads = [name for name in tested if acoustic[name].heads != []]
        if not tested:
            raise InputError(
                f"acoustic: no stage is tested; set acoustic.{[*acoustic][-1]}.tested=true"
            )
        known = {*config["acoustic"], *acoustic}
        at_full_rate = [name for name in with_heads if acoustic[name].frame_step == 1]
        if config["space"]["pruning"] is None and len(at_full_rate) > 1:
            with_heads = at_full_rate  # only a lattice can join different frame rates
        every = [with_heads] if config["combine"] else []
        out = Path(config["out"]).expanduser()
        plan = cls(
            out,
            Path(config["cache"]).expanduser() if config["cache"] else out / "cache",
            config["seed"],
            usable_device(config["device"]),
            checked("cluster", ClusterSettings, config["cluster"]),
            config["cross_fit"],
            corpus_reader(config),
            checked("cross_validation", CrossValidation, config["cross_validation"]),
            checked("grammar", GrammarSettings, config["grammar"]),
            _needed(acoustic),
            _sets("combinations", [*config["combinations"], *every], tested, known),
            _sets("votes", config["votes"], tested, known),
            _searcher(config["space"]),
            checked("space.pruning", Pruning | None, config["space"]["pruning"]),
            _first_pass(config["space"].get("first_pass")),
            checked("space.given", GivenSettings | None, config["space"].get("given")),
            checked("space.segments", SegmentSettings | None, config["space"].get("segments")),
            *apart(chosen(config, "scorespace")),
            bound("head", config["head"]),
            chosen(config, "criterion"),
            checked("training", HeadTraining, config["training"]),
            chosen_solver(config),
            chosen(config, "mixture"),
            chosen(config, "system"),
            checked("report", ReportSettings, config["report"]),
            _logging(config.get("logging")),
            checked("long_recordings", SegmentationSettings, config.get("long_recordings")),
        )
        plan._check_pairings()
        plan._check_heads()
        plan._check_references()
        for name, system in plan.systems.items():
            system.check(name, plan)
        return plan

    def head_plan(self, criterion: str) -> HeadPlan:
        loss = self.criteria[criterion]
        return HeadPlan(self.scorespace, self.head, loss, self.solver, self.training)

    def heads_on(self, model: str) -> list[str]:
        """The criteria of the heads on one model."""
        wanted = self.acoustic[model].heads
        return [name for name in self.criteria if wanted is None or name in wanted]

    def _check_heads(self) -> None:
        if self.sentences and self.pruning is None:
            name = next(iter(self.sentences))
            raise InputError(f"scorespace {name} needs a lattice; choose space=pruned")
        for criterion in self.criteria:
            self.head_plan(criterion).check(self.pruning is None)
        for name, mixture in self.mixtures.items():
            require_linear(self.scorespace, f"mixture {name}", "leave one of them out")
            if mixture.criterion not in {*groups()["criterion"], *self.criteria}:
                raise InputError(f"mixture.{name}.criterion: there is no {mixture.criterion}")
        networks = {name for name, stage in self.acoustic.items() if stage.has_network}
        mixes_networks = any(
            mixture.models is None or networks & {*"+".join(mixture.models).split("+")}
            for mixture in self.mixtures.values()
        )
        if self.training.through_network and (
            self.solver or mixes_networks or self.head.func is Kernel
        ):
            raise InputError(
                "training.through_network needs trainer=adam, head=log_linear, "
                "and no mixture on a network"
            )
        on_phones = self.first_pass and self.first_pass.arcs == "phones"
        for name, feature in self.scorespace.items():
            if on_phones and isinstance(feature, Pronunciations | Spelling):
                raise InputError(f"scorespace {name} needs space.first_pass.arcs=words")

    def _check_references(self) -> None:
        """CML and margins set the reference against a lattice that holds it."""
        if self.first_pass is None or self.first_pass.add_references:
            return
        losses = {f"acoustic={n}": getattr(s, "loss", None) for n, s in self.acoustic.items()}
        losses |= {f"criterion={name}": loss for name, loss in self.criteria.items()}
        needy = [name for name, loss in losses.items() if isinstance(loss, Cml | Margin)]
        if needy := needy + [f"system={name}" for name in self.systems]:
            raise InputError(f"{needy[0]} needs space.first_pass.add_references=true")

    def _check_pairings(self) -> None:
        for name, stage in self.acoustic.items():
            if wrong := {*(stage.heads or ())} - {*groups()["criterion"], *self.criteria}:
                raise InputError(f"acoustic.{name}.heads: {min(wrong)} is not a criterion")
            phone_arcs = self.first_pass and self.first_pass.arcs == "phones"
            if phone_arcs and stage.is_cross_word(self.acoustic):
                raise InputError(f"space.first_pass.arcs=phones does not work with {name}")
        for names in self.combinations:
            if self.pruning is None and len({self.acoustic[name].frame_step for name in names}) > 1:
                raise InputError(
                    f"{' and '.join(names)} have different frame rates, so a head can combine them "
                    "only on a lattice; set space=pruned or combine=false and combinations=[]"
                )
        if self.training.through_network and not any(a.has_network for a in self.acoustic.values()):
            raise InputError("training.through_network needs a network; choose acoustic=hybrid")
        if self.first_pass is None and self.grammar.rescore:
            raise InputError("grammar.rescore needs space=lattice")
        if self.first_pass is not None and self.pruning is None:
            raise InputError("space.pruning cannot be null with a first pass")
        if self.cross_validation.below_words and not self.cross_fit:
            raise InputError(
                "cross-validation needs cross_fit=true; or set cross_validation.below_words=0"
            )
        word_arcs = self.given and self.first_pass and self.first_pass.arcs == "words"
        if not word_arcs and any(
            isinstance(f, LatticePosteriors) for f in self.scorespace.values()
        ):
            raise InputError("scorespace lattice_posteriors needs space=imported, with word arcs")
