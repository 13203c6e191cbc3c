"""A configuration with ``auto_size``: the picked settings, under those of the command line."""

from __future__ import annotations

import json
import logging
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from asrstruct.corpora.corpus import Corpus
from asrstruct.errors import InputError
from asrstruct.experiment.config.catalogue import groups
from asrstruct.experiment.config.composition import compose_config
from asrstruct.experiment.config.instantiate import CTC_OPTIONS, checked, corpus_reader
from asrstruct.experiment.config.mistyped import NOT_CHOSEN
from asrstruct.experiment.config.sizing import (
    LIBRISPEECH,
    REFERENCES,
    Settings,
    Task,
    settings_for,
    without,
)
from asrstruct.experiment.plan import Plan

_logger = logging.getLogger(__name__)
_SEARCH = ("space", "grammar")
_MODEL_KEYS = re.compile(
    r"acoustic|acoustic\.(gmm|hybrid)(\..*)?|mixture|training\.through_network"
)
# Picked parts are given up in this order, until the user's settings work with the rest.
_CONCESSIONS = ((), ("scorespace",), ("criterion",), ("scorespace", "criterion"))


def _key(override: str) -> str:
    return re.split("[=@]", override.lstrip("+~"))[0]


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_text, value))}]"
    return value if isinstance(value, str) else json.dumps(value)


def as_overrides(settings: Settings) -> list[str]:
    """One for each group's options, and one for each section."""
    sections, known = dict[str, Any](), groups()
    for key, value in settings.items():
        path = key.split(".")
        depth = 2 if path[0] in known else 1
        *outer, last = [".".join(path[:depth]), *path[depth:]]
        section = sections
        for name in outer:
            section = section.setdefault(name, {})
        section[last] = value
    return [f"{key}={_text(value)}" for key, value in sections.items()]


def _candidates(task: Task, overrides: Sequence[str]) -> Iterator[Settings]:
    """Ever fewer of the picked settings, without any part that the user has chosen."""
    named = {_key(one): one.partition("=")[2].strip("'\"") for one in overrides}
    space = named.get("space", "pruned" if "grammar.max_words" in named else "lattice")
    # The picked models need lattices; CTC models and the further systems bring their own search.
    is_ctc = any(option in named.get("acoustic", "") for option in CTC_OPTIONS)
    if space != "lattice" or is_ctc or "system" in named:
        return
    settings = without(settings_for(task), *({*named} & {*groups()} - {"space"}))
    settings = {key: value for key, value in settings.items() if key not in named}
    sets = named.get("combinations", "") + named.get("votes", "")
    if not (any(map(_MODEL_KEYS.fullmatch, named)) or re.search(r"\b(gmm|hybrid)\b", sets)):
        # The criteria that the user wants on a model must be among the run's.
        kept = ["criterion"] * any(key.endswith(".heads") for key in named)
        yield from (without(settings, *parts, *kept) for parts in _CONCESSIONS)
    if not task.has_few_words:
        yield {key: value for key, value in settings.items() if key.startswith(_SEARCH)}


def _for_any_criterion(settings: Settings) -> Settings:
    """Only the picked criterion can do without references in its lattices."""
    return settings if "criterion" in settings else without(settings, REFERENCES)


def _checked(overrides: Sequence[str]) -> dict[str, Any]:
    config = compose_config(overrides)
    Plan.read(config | {"device": "cpu"})
    return config


def fitted(task: Task, overrides: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """The configuration for this task, and the overrides that it has before the user's."""
    errors = list[InputError]()
    candidates = [*map(_for_any_criterion, _candidates(task, overrides)), {}]
    for picked in dict.fromkeys((*as_overrides(settings),) for settings in candidates):
        try:
            return _checked([*picked, *overrides]), [*picked]
        except InputError as error:
            errors.insert(0, error)
    raise min(errors, key=lambda error: NOT_CHOSEN in str(error))


def _is_on(config: dict[str, Any]) -> bool:
    return bool(checked("auto_size", bool, config.get("auto_size", False)))


def _would_size(overrides: Sequence[str]) -> bool:
    deciding = ("recipe", "auto_size", "hydra.searchpath")
    try:
        return _is_on(compose_config([one for one in overrides if _key(one) in deciding]))
    except InputError:
        return False


def starting_config(overrides: Sequence[str]) -> dict[str, Any]:
    """The configuration until the corpus is read.

    Settings that only a large corpus allows, such as those of ``tdnnf``, are not yet refused.
    """
    config = None
    try:
        config = compose_config(overrides)
        if _is_on(config):
            Plan.read(config | {"device": "cpu"})
        return config
    except InputError:
        if not _would_size(overrides):
            raise
    try:
        return fitted(LIBRISPEECH, overrides)[0]
    except InputError:
        if config is None:
            raise
        return config  # which can be shown, though a run refuses it


def sized(config: dict[str, Any], overrides: Sequence[str]) -> tuple[dict[str, Any], Corpus | None]:
    """The configuration for the corpus of ``config``; and the corpus, if that had to be read."""
    if not _is_on(config):
        return config, None
    cache = Path(str(config["cache"] or f"{config['out']}/cache")).expanduser()
    corpus: Corpus = corpus_reader(config)(cache)
    if corpus.train_hours is None:
        raise InputError("auto_size is for a corpus that is read as the custom recipe's is")
    task = Task.of(corpus)
    resized, picked = fitted(task, overrides)
    hours = f"{task.hours:.1f} hours" if task.hours >= 1 else f"{60 * task.hours:.1f} minutes"
    size = f"{hours} of training speech and {task.words:,} words"
    if picked:
        _logger.info("For %s, auto_size picks:\n  %s", size, shlex.join(picked))
    else:
        _logger.info("For %s, auto_size changes no setting.", size)
    return resized | {"out": config["out"], "cache": config["cache"]}, corpus
