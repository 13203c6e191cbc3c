"""Making a recipe's settings fit the options that the command line chooses in place of its own."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, cast

from hydra import compose
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf, open_dict

from asrstruct.experiment.config.catalogue import groups

_NAMING_KEYS = ("alignments", "start", "append", "network")
_BORROWED = re.compile(r"\$\{acoustic\.(\w+)\.")


def _leaves(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) and value:
        for name, item in value.items():
            yield from _leaves(f"{key}.{name}", item)
    else:
        yield key, value


def given_settings(overrides: Sequence[str]) -> dict[str, Any]:
    """The values that quoted overrides set, by dotted key. A group has its option, or a list."""
    parsed = OverridesParser.create().parse_overrides([*overrides])
    set_here = (one for one in parsed if not one.is_delete())
    return dict(pair for one in set_here for pair in _leaves(one.key_or_group, one.value()))


def options_of(choice: Any) -> list[str]:
    """Those that a group is given."""
    return [*map(str, choice if isinstance(choice, list) else [choice] if choice else [])]


def _stages(config: DictConfig) -> dict[str, dict[str, Any]]:
    sections = cast(dict[str, Any], OmegaConf.to_container(config.acoustic))
    return {k: v for k, v in sections.items() if isinstance(v, dict) and "_target_" in v}


def _sources(
    stages: Mapping[str, Mapping[str, Any]], roots: Sequence[str], given: Mapping[str, Any]
) -> list[str]:
    """The models that these start from or take settings from, directly or not.

    One that the command line names but does not choose is left out, to be refused.
    """
    found: list[str] = []
    for name in (waiting := [*roots]):
        section = stages.get(name, {})
        named = [
            section[key]
            for key in _NAMING_KEYS
            if isinstance(section.get(key), str)
            and (section[key] in stages or f"acoustic.{name}.{key}" not in given)
        ]
        for other in [*named, *_BORROWED.findall(str(section))]:
            if other not in found:
                found.append(other)
                waiting.append(other)
    return found


def _with_models_fitted(
    config: DictConfig, overrides: Sequence[str], given: Mapping[str, Any]
) -> DictConfig:
    named, added, options = options_of(given["acoustic"]), list[str](), groups()["acoustic"]
    others = [one for one in overrides if not one.startswith("acoustic=")]
    while True:
        stages = _stages(config)
        tested = [n for n, stage in stages.items() if stage.get("tested", True) and n not in added]
        sources = _sources(stages, [*named, *tested], given)
        if not (missing := [n for n in sources if n in options and n not in (*stages, *added)]):
            break
        added += missing
        config = compose("config", [f"acoustic=[{','.join([*named, *added])}]", *others])
    ends = [name for name in named if name in stages and name not in sources]
    # Beside others, gmm may be listed only because it must come first.
    ends = [name for name in ends if name != "gmm" or not {*tested, *ends} - {"gmm"}]
    with open_dict(config):
        for name in stages:
            if name in (*ends, *added) and f"acoustic.{name}.tested" not in given:
                if name in added or name not in tested:
                    config.acoustic[name].tested = name in ends
            elif name not in (*options, *named, *tested, *sources):
                del config.acoustic[name]["_target_"]  # It served a model that is not chosen.
    for key in {"combinations", "votes"} - {*given}:
        config[key] = [[*names] for names in config[key] if {*names} <= {*stages}]
    return config


def fitted_to_overrides(config: DictConfig, overrides: Sequence[str]) -> DictConfig:
    """``config`` is what Hydra, which must be set up, composed from these quoted overrides.

    Models that ``acoustic`` names are tested, even if the recipe only starts others from them.
    Those that the recipe starts them from are added, untested. Its combinations and votes of
    absent models are dropped. A dense space has no pruning.
    """
    given = given_settings(overrides)
    if options_of(given.get("acoustic")):
        config = _with_models_fitted(config, overrides, given)
    if given.get("space") == "dense" and not any(k.startswith("space.pruning") for k in given):
        config.space.pruning = None
    return config
