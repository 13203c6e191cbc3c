"""Composing a run's configuration from ``conf/``, ``recipes/`` and the command line."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from asrstruct.errors import InputError

_PATH_OVERRIDE = re.compile(
    r"(out|cache|corpus\.(?:root|train|dev|test|lexicon|lm)|grammar\.rescore|space\.given\.words"
    r"|acoustic\.\w+\.(?:copies\.noise|tied_list|config|lexicon)"
    r"|acoustic\.pretrained\.model|space\.given\.paths(?!=\[))=(?!null$|['\"]|.*\$\{)(.+)",
    re.DOTALL,
)


def _shipped(name: str) -> Path:
    """A top-level folder, which a wheel holds inside the package and a checkout beside it."""
    package = Path(__file__).parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


def _quote_path(override: str) -> str:
    """Let paths hold what Hydra's grammar reserves: brackets, commas, accents, a leading tilde."""
    match = _PATH_OVERRIDE.fullmatch(override)
    if match is None:
        return override
    escaped = re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + (m[2] and "\\'"), match[2])
    return f"{match[1]}='{escaped}'"


def compose_config(overrides: Sequence[str]) -> dict[str, Any]:
    """The resolved configuration, as plain values."""
    for path in _shipped("recipes").glob("*/recipe.yaml"):
        ConfigStore.instance().store(
            path.parent.name, OmegaConf.load(path), group="recipe", package="_global_"
        )
    try:
        with initialize_config_dir(str(_shipped("conf")), version_base="1.3"):
            config = compose("config", [_quote_path(override) for override in overrides])
        return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
    except MissingConfigException as error:
        choices = f"; the choices are {', '.join(error.options)}" if error.options else ""
        raise InputError(f"there is no {error.missing_cfg_file}{choices}") from None
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"bad configuration: {str(error).strip() or error.__cause__}") from None


def as_yaml(config: dict[str, Any]) -> str:
    return OmegaConf.to_yaml(config)
