"""A trained system in a model folder."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.model import describe, restore
from asrstruct.errors import InputError
from asrstruct.formats.class_names import class_name, find_class
from asrstruct.formats.model_folder import DESCRIPTION, read_model, write_model
from asrstruct.formats.tensor_file import under
from asrstruct.formats.typed_json import checked
from asrstruct.heads.head import Head
from asrstruct.rational.pairs import PairRescorer
from asrstruct.scorespace.feature import Basis, Feature, PairFeature
from asrstruct.scorespace.gathering import (
    AllPhoneSegmentations,
    AllSegmentations,
    FirstPassLattices,
    Hypotheses,
    recognised_words,
)
from asrstruct.scorespace.soundness import (
    check_basis,
    check_first_pass,
    check_options,
    check_sizes,
    checked_automaton,
)
from asrstruct.scorespace.ties import Ties
from asrstruct.scorespace.word_counts import WordCounts
from asrstruct.search.first_pass import FirstPass, Grammar
from asrstruct.search.lstm_lm import LstmLm
from asrstruct.search.settings import DecisionRule, FirstPassSettings, Pruning

_DAMAGE = (
    *(LookupError, TypeError, ValueError, AttributeError, RuntimeError),
    *(ArithmeticError, MemoryError, StopIteration),
)


class SavedSystem(NamedTuple):
    """The confusion networks of ``voters`` join this system's, and ``pairs`` rescores its words.

    ``bandwidth`` is that of the training speech in Hz, where it is known.
    """

    head: Head
    hypotheses: Hypotheses
    voters: Sequence[SavedSystem] = ()
    pairs: PairRescorer | None = None
    bandwidth: float | None = None


def _network_folder(folder: Path, model: str) -> Path:
    return folder / f"network-{model}"


def model_folder(folder: Path) -> Path:
    """The folder itself, or its model if it is a run's."""
    is_run = not (folder / DESCRIPTION).exists() and (folder / "model").is_dir()
    return folder / "model" if is_run else folder


def save_system(folder: Path, system: SavedSystem) -> None:
    """Write a model folder, atomically."""
    head, hypotheses, voters, pairs, bandwidth = system
    basis, graph = head.basis, None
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
    }
    if bandwidth is not None:
        description["bandwidth"] = bandwidth
    tensors = head.state_dict(prefix="head.")
    for name, model in basis.models.items():
        tensors |= model.state_dict(prefix=f"acoustic.{name}.")
    if basis.ties is not None:
        tensors |= {f"ties.{name}": tensor for name, tensor in basis.ties._asdict().items()}
    if basis.text is not None and any(isinstance(f, PairFeature) for f in head.features.values()):
        tensors |= {f"text.{name}": tensor for name, tensor in basis.text._asdict().items()}
    if basis.neural_lm is not None:
        tensors |= basis.neural_lm.state_dict(prefix="neural_lm.")
    if isinstance(hypotheses, AllSegmentations):
        description["pruning"] = hypotheses.pruning and asdict(hypotheses.pruning)
        description["spellings"], tensors["lm"] = hypotheses.spellings, hypotheses.lm
        if isinstance(hypotheses, AllPhoneSegmentations):
            description["phones"] = {"lexicon": hypotheses.lexicon, "words": hypotheses.words}
    else:
        first_pass, ((lm, graph),) = hypotheses.first_pass, hypotheses.grammars
        description["pruning"] = asdict(first_pass.pruning)
        description["first_pass"] = {
            "settings": asdict(first_pass.settings),
            "words": asdict(first_pass.inventory) if first_pass.settings.arcs == "phones" else None,
            "spellings": first_pass.spellings,
            "longest": first_pass.longest,
            "has_graph": graph is not None,
        }
        tensors |= {f"ngram.{name}": torch.tensor(array) for name, array in lm._asdict().items()}

    if pairs is not None:
        description["pairs"], own = pairs.stored()
        tensors |= {f"pairs.{name}": tensor.clone() for name, tensor in own.items()}

    def write_files(partial: Path) -> None:
        for name, model in basis.models.items():
            model.features.save(_network_folder(partial, name))
        if graph is not None:
            graph.save(partial)
        for number, voter in enumerate(voters):
            save_system(partial / f"voter-{number}", voter)

    write_model(folder, description, tensors, write_files)


def _built(saved: Mapping[str, Any], base: type, *arguments: Any) -> Any:
    check_options(kind := find_class(saved["class"], base), saved["options"])
    return kind(*arguments, **saved["options"])


def _hypotheses(
    folder: Path, saved: Mapping[str, Any], tensors: Mapping[str, Tensor], basis: Basis
) -> Hypotheses:
    pruning = None if saved["pruning"] is None else checked(Pruning, saved["pruning"])
    if (own := saved.get("phones")) is not None:
        size, phones = len(own["words"]) + 1, range(len(basis.words))
        # Compiled code follows these indices unchecked.
        if (
            len(own["lexicon"]) != size - 1
            or not all(
                way and all(type(p) is int and p in phones for p in way)
                for ways in own["lexicon"]
                for way in ways
            )
            or len(basis.durations.moments[0]) != basis.num_units
        ):
            raise ValueError("the lexicon does not fit the phones")
        return AllPhoneSegmentations(tensors["lm"].view(size, size), None, **own)
    if (own := saved.get("first_pass")) is None:
        lm = tensors["lm"].view(basis.num_units, basis.num_units)
        return AllSegmentations(lm, pruning, spellings=saved.get("spellings"))
    if pruning is None:
        raise ValueError("a first pass needs its pruning")
    base, graph = basis.models[basis.base], None
    words = checked(type(base.inventory), own["words"]) if own["words"] else base.inventory
    settings, rate = checked(FirstPassSettings, own["settings"]), base.features.frame_rate
    first_pass = FirstPass(settings, pruning, words, own["spellings"], own["longest"], rate)
    if own["has_graph"]:
        from asrstruct.search.graph import DecodingGraph

        graph = DecodingGraph.load(folder)
    ngrams = checked_automaton(under("ngram.", tensors), len(words.words))
    check_first_pass(first_pass, graph, base.inventory)
    return FirstPassLattices(first_pass, [Grammar(ngrams, graph)])


def _bandwidth(saved: Mapping[str, Any]) -> float | None:
    hertz = saved.get("bandwidth")
    if hertz is not None and not (type(hertz) in (int, float) and hertz > 0):
        raise InputError("damaged: bandwidth is not a positive number")
    return hertz


def _voters(folder: Path, saved: Mapping[str, Any], is_voter: bool) -> list[SavedSystem]:
    if type(count := saved.get("voters", 0)) is not int:
        raise InputError("damaged: voters is not a whole number")
    if count and is_voter:
        raise InputError("damaged: a voter has voters of its own")
    return [load_system(folder / f"voter-{number}", True) for number in range(count)]


def load_system(folder: Path, is_voter: bool = False) -> SavedSystem:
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
        features = {name: _built(own, Feature) for name, own in saved["scorespace"].items()}
        head = _built(saved["head"], Head, basis, features)
        head.load_state_dict(under("head.", tensors))
        pairs = None
        if "pairs" in saved:
            pairs = PairRescorer.restored(saved["pairs"], under("pairs.", tensors))
        hypotheses = _hypotheses(folder, saved, tensors, basis)
        if basis.neural_lm and basis.neural_lm.num_words != len(
            recognised_words(hypotheses, basis)
        ):
            raise ValueError("the neural language model has other words")
        voters = _voters(folder, saved, is_voter)
        return SavedSystem(head, hypotheses, voters, pairs, _bandwidth(saved))
    except InputError as error:
        if str(error).startswith(str(folder)):
            raise
        raise InputError(f"{folder / DESCRIPTION}: {error}") from None
    except _DAMAGE as error:
        raise InputError(f"{folder / DESCRIPTION}: damaged: {error!r}") from None
