"""A trained system in a model folder."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.model import describe, restore
from asrstruct.errors import InputError
from asrstruct.heads.head import Head
from asrstruct.heads.pair_rescorer import PairRescorer
from asrstruct.io.model_folder import DESCRIPTION, read_model, write_model
from asrstruct.io.registry import class_name, find_class
from asrstruct.io.schema import checked, fits
from asrstruct.io.tensor_file import under
from asrstruct.lm.lstm import LstmLm
from asrstruct.scorespace.base import Basis, Feature, PairFeature
from asrstruct.scorespace.sentences.features import apart
from asrstruct.scorespace.ties import Ties
from asrstruct.scorespace.word_counts import WordCounts
from asrstruct.search.settings import DecisionRule
from asrstruct.system.calibration import Calibration
from asrstruct.system.searchers import AllSegmentations, FirstPassLattices, restore_searcher
from asrstruct.system.system import HeadSystem, PairRescored, System, Voting
from asrstruct.system.validation import check_basis, check_sizes

_DAMAGE = (
    *(LookupError, TypeError, ValueError, AttributeError, RuntimeError),
    *(ArithmeticError, MemoryError, StopIteration),
)


def _network_folder(folder: Path, model: str) -> Path:
    return folder / f"network-{model}"


def model_folder(folder: Path) -> Path:
    """The folder itself, or its model if it is a run's."""
    is_run = not (folder / DESCRIPTION).exists() and (folder / "model").is_dir()
    return folder / "model" if is_run else folder


def _options(searcher: Any) -> dict[str, Any]:
    """The fields that a user's subclass has added."""
    base = FirstPassLattices if isinstance(searcher, FirstPassLattices) else AllSegmentations
    inherited = {field.name for field in fields(base)}
    return {f.name: getattr(searcher, f.name) for f in fields(searcher) if f.name not in inherited}


def save_system(folder: Path, system: System) -> None:
    """Write a model folder, atomically."""
    first, *voters = system.members
    head, searcher, basis = first.head, first.searcher, first.head.basis
    entries, tensors = searcher.describe()
    description: dict[str, Any] = {
        "acoustic": {name: describe(model) for name, model in basis.models.items()},
        "rules": {name: asdict(rule) for name, rule in basis.rules.items()},
        "durations": asdict(basis.durations),
        "scorespace": {
            name: {"class": class_name(feature), "options": vars(feature)}
            for name, feature in head.features.items()
        },
        "head": {"class": class_name(head), "options": head.options},
        "voters": len(voters),
        **entries,
    }
    if not type(searcher).__module__.startswith("asrstruct."):
        description["searcher"] = {"class": class_name(searcher), "options": _options(searcher)}
    if system.bandwidth is not None:
        description["bandwidth"] = system.bandwidth
    if system.calibration is not None:
        description["calibration"] = asdict(system.calibration)
    tensors |= head.state_dict(prefix="head.")
    for name, model in basis.models.items():
        tensors |= model.state_dict(prefix=f"acoustic.{name}.")
    if basis.ties is not None:
        tensors |= {f"ties.{name}": tensor for name, tensor in basis.ties._asdict().items()}
    if basis.text is not None and any(isinstance(f, PairFeature) for f in head.features.values()):
        tensors |= {f"text.{name}": tensor for name, tensor in basis.text._asdict().items()}
    if basis.neural_lm is not None:
        tensors |= basis.neural_lm.state_dict(prefix="neural_lm.")
    if isinstance(system, PairRescored):
        description["pairs"], weights = system.pairs.stored()
        tensors |= {f"pairs.{name}": tensor.clone() for name, tensor in weights.items()}

    def write_files(partial: Path) -> None:
        for name, model in basis.models.items():
            model.front_end.save(_network_folder(partial, name))
        for name, network in basis.sentence_networks.items():
            network.save(_network_folder(partial, name))
        searcher.save(partial)
        for number, voter in enumerate(voters):
            save_system(partial / f"voter-{number}", voter)

    write_model(folder, description, tensors, write_files)


def _built(saved: Mapping[str, Any], base: type, *arguments: Any) -> Any:
    kind, options = find_class(saved["class"], base), saved["options"]
    for name, parameter in inspect.signature(kind).parameters.items():
        is_number = kind.__module__.startswith("asrstruct.") and parameter.annotation == "float"
        if is_number and not fits(options.get(name, 0.0), float):
            raise ValueError(f"{name} is not a number")
    return kind(*arguments, **options)


def _bandwidth(saved: Mapping[str, Any]) -> float | None:
    hertz = saved.get("bandwidth")
    if hertz is not None and not (type(hertz) in (int, float) and hertz > 0):
        raise InputError("damaged: bandwidth is not a positive number")
    return hertz


def _voters(folder: Path, saved: Mapping[str, Any], is_voter: bool) -> list[HeadSystem]:
    if type(count := saved.get("voters", 0)) is not int:
        raise InputError("damaged: voters is not a whole number")
    if count and is_voter:
        raise InputError("damaged: a voter has voters of its own")
    return [load_system(folder / f"voter-{number}", True).members[0] for number in range(count)]


def load_system(folder: Path, is_voter: bool = False) -> System:
    """Read a model folder of any version so far, onto the CPU. No stored code runs."""
    saved, tensors = read_model(folder)
    try:
        ties, text = under("ties.", tensors), under("text.", tensors)
        lstm = under("neural_lm.", tensors)
        for name, model in saved["acoustic"].items():
            check_sizes(model["options"], under(f"acoustic.{name}.", tensors))
        basis = Basis(
            {
                name: restore(m, under(f"acoustic.{name}.", tensors), _network_folder(folder, name))
                for name, m in saved["acoustic"].items()
            },
            {name: checked(DecisionRule, rule) for name, rule in saved["rules"].items()},
            checked(Durations, saved["durations"]),
            Ties(**ties) if ties else None,
            WordCounts(**text) if text else None,
            LstmLm.restored(lstm, "saved") if lstm else None,
        )
        check_basis(basis)
        features = {name: _built(entry, Feature) for name, entry in saved["scorespace"].items()}
        networks = {
            name: feature.network(_network_folder(folder, name))
            for name, feature in apart(features)[1].items()
        }
        basis = replace(basis, sentence_networks=networks)
        head = _built(saved["head"], Head, basis, features)
        head.load_state_dict(under("head.", tensors))
        searcher = restore_searcher(folder, saved, tensors, basis)
        if (entry := saved.get("searcher")) is not None:
            kind = find_class(entry["class"], type(searcher))
            searcher = kind(**vars(searcher), **entry["options"])
        first = HeadSystem(head, searcher)
        if basis.neural_lm and basis.neural_lm.num_words != len(first.vocabulary):
            raise ValueError("the neural language model has other words")
        system: System = first
        if voters := _voters(folder, saved, is_voter):
            system = Voting([first, *voters])
        if "pairs" in saved:
            pairs = PairRescorer.restored(saved["pairs"], under("pairs.", tensors))
            system = PairRescored(first, pairs)
        calibration = Calibration(**saved["calibration"]) if "calibration" in saved else None
        return replace(system, bandwidth=_bandwidth(saved), calibration=calibration)
    except InputError as error:
        if str(error).startswith(str(folder)):
            raise
        raise InputError(f"{folder / DESCRIPTION}: {error}") from None
    except _DAMAGE as error:
        raise InputError(f"{folder / DESCRIPTION}: damaged: {error!r}") from None
