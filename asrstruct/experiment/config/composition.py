"""Composing a run's configuration from ``conf/``, ``recipes/`` and the command line."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, cast

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from asrstruct.errors import InputError
from asrstruct.experiment.config.catalogue import shipped
from asrstruct.experiment.config.mistyped import no_such_key, no_such_option
from asrstruct.experiment.config.recipe_overrides import fitted_to_overrides

_PATH_OVERRIDE = re.compile(
    r"(out|cache|corpus\.(?:root|audio_root|columns|tier|train|dev|test|lexicon|lm|wsj|text(?!=\[))|grammar\.rescore|space\.given\.words"
    r"|acoustic\.\w+\.(?:copies\.noise|tied_list|config|lexicon)"
    r"|acoustic\.emissions\.(?:tokens|tokenizer|files(?!=\[))"
    r"|scorespace\.(?:causal_lm|attention_model)\.model"
    r"|acoustic\.pretrained\.model|space\.given\.paths(?!=\[))=(?!null$|['\"]|.*\$\{)(.+)",
    re.DOTALL,
)


def quote_path(override: str) -> str:
    """Let paths hold what Hydra's grammar reserves: brackets, commas, accents, a leading tilde."""
    match = _PATH_OVERRIDE.fullmatch(override)
    if match is None:
        return override
    escaped = re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + (m[2] and "\\'"), match[2])
    return f"{match[1]}='{escaped}'"


@cache
def _register_recipes() -> None:
    store = ConfigStore.instance()
    for path in shipped("recipes").glob("*/*.yaml"):
        name, node = path.parent.name, OmegaConf.load(path)
        if path.stem == "recipe":
            store.store(name, node, group="recipe", package="_global_")
        else:
            store.store(f"{name}_{path.stem}", node, group="sized", package="_global_")


@contextmanager
def composing(overrides: Sequence[str]) -> Iterator[None]:
    """Hydra, set up with our groups. Its errors over these overrides become ``InputError``."""
    _register_recipes()
    with ExitStack() as stack:
        if not GlobalHydra.instance().is_initialized():  # as it is in a job of a sweep
            stack.enter_context(initialize_config_dir(str(shipped("conf")), version_base="1.3"))
        try:
            yield
        except MissingConfigException as error:
            raise InputError(no_such_option(str(error.missing_cfg_file), error.options)) from None
        except (HydraException, OmegaConfBaseException) as error:
            cause = f"bad configuration: {str(error).strip() or error.__cause__}"
            raise InputError(no_such_key(overrides) or cause) from None


def plain_config(config: DictConfig, overrides: Sequence[str]) -> dict[str, Any]:
    """What Hydra, which must be set up, composed from these quoted overrides, as plain values."""
    config = fitted_to_overrides(config, overrides)
    plain = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    if plain.pop("wanted_size") != plain["size"]:
        sized = sorted(path.parent.name for path in shipped("recipes").glob("*/small.yaml"))
        raise InputError(f"size=small is for the recipes {', '.join(sized)}; this one has one size")
    return plain


def compose_config(overrides: Sequence[str]) -> dict[str, Any]:
    """The resolved configuration, as plain values."""
    quoted = [quote_path(override) for override in overrides]
    with composing(quoted):
        if any(one.is_sweep_override() for one in OverridesParser.create().parse_overrides(quoted)):
            raise InputError("several values of a key make a sweep, which needs --multirun")
        return plain_config(compose("config", quoted), quoted)


def as_yaml(config: dict[str, Any]) -> str:
    return OmegaConf.to_yaml(config)
