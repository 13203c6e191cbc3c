"""What to tell a user whose override names a key or an option that does not exist."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from hydra import compose
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from asrstruct.errors import did_you_mean
from asrstruct.experiment.config.catalogue import groups

NOT_CHOSEN = "is not chosen"


def _keys(section: Any, prefix: str = "") -> Iterator[str]:
    for key, value in section.items() if isinstance(section, Mapping) else ():
        yield f"{prefix}{key}"
        yield from _keys(value, f"{prefix}{key}.")


def no_such_option(path: str, options: Sequence[str] | None) -> str:
    """``path`` is ``group/option``."""
    group, _, name = path.rpartition("/")
    choices = options or groups().get(group, [])
    listed = f". The choices are {', '.join(choices)}" if choices else ""
    return f"there is no {path}{listed}{did_you_mean(name, choices)}"


def no_such_key(overrides: Sequence[str]) -> str | None:
    """About the first override whose key the chosen options lack. Hydra must be set up."""
    known, keys = groups(), [override.partition("=")[0] for override in overrides]
    chosen = [override for override, key in zip(overrides, keys, strict=True) if key in known]
    try:
        present = [*known, *_keys(OmegaConf.to_container(compose("config", chosen)))]
    except (HydraException, OmegaConfBaseException):
        return None
    for override, key in zip(overrides, keys, strict=True):
        if key.startswith(("+", "~", "hydra")) or not key:
            continue
        if key == override:
            owner = next((group for group, options in known.items() if key in options), None)
            hint = f"; did you mean {owner}={key}?" if owner else ""
            return f"'{override}' is not of the form KEY=VALUE{hint}"
        if key not in present:
            group, option, *_ = [*key.split("."), ""]
            if option in known.get(group, ()) and f"{group}.{option}" not in present:
                return f"there is no key {key}, since {group}={option} {NOT_CHOSEN}"
            endings = [full for full in present if full.endswith(f".{key}")]
            hint = f"; did you mean {' or '.join(endings[:3])}?" if endings else ""
            return f"there is no key {key}{hint or did_you_mean(key, present)}"
    return None
