"""The recipes and configuration groups that are shipped. Listing them needs no Hydra."""

from __future__ import annotations

import re
from pathlib import Path


def shipped(name: str) -> Path:
    """A top-level folder, which a wheel holds inside the package and a checkout beside it."""
    package = Path(__file__).parents[2]
    return package / name if (package / name).is_dir() else package.parent / name


def groups() -> dict[str, list[str]]:
    """The options of each group, starting with ``recipe``."""
    recipes = shipped("recipes").glob("*/recipe.yaml")
    found = {"recipe": sorted(path.parent.name for path in recipes)}
    for path in sorted(shipped("conf").glob("*/*.yaml")):
        found.setdefault(path.parent.name, []).append(path.stem)
    return found


def top_keys() -> list[str]:
    """The first part of every key of a configuration."""
    top = re.findall(r"^(\w+):", (shipped("conf") / "config.yaml").read_text("utf-8"), re.MULTILINE)
    return [*groups(), "corpus", *top]
