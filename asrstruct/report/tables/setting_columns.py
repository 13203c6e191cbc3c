"""The settings in which experiments differ, as few columns as tell them apart."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

Settings = Mapping[str, str]
_LISTS = ("acoustic", "scorespace", "criterion", "mixture", "system")


def _in_use(settings: Settings) -> Settings:
    """A recipe also has keys for options that were not chosen, and those name no class."""

    def is_used(group: str, option: str = "", *_: str) -> bool:
        return group not in _LISTS or f"{group}.{option}._target_" in settings

    return {key: value for key, value in settings.items() if is_used(*key.split("."))}


def _children(settings: Settings, section: str) -> list[str]:
    prefix = f"{section}." if section else ""
    inside = (key.removeprefix(prefix) for key in settings if key.startswith(prefix))
    return [*dict.fromkeys(prefix + key.partition(".")[0] for key in inside)]


def _kind(settings: Settings, key: str) -> str:
    """What a key holds, in a word: its value, its section's class, or the names in its section."""
    if not key:
        return settings.get("name", "")
    if key in settings:
        return settings[key]
    if target := settings.get(f"{key}._target_"):
        return target.rpartition(".")[2]
    names = ", ".join(name.rpartition(".")[2] for name in _children(settings, key))
    return names or "none" * (key in _LISTS and bool(settings))


def _parts(experiments: Sequence[Settings], key: str) -> list[list[Settings]]:
    """The experiments by their class at this key. At the top, that is the recipe's corpus."""
    parts: dict[object, list[Settings]] = {}
    for settings in experiments:
        kind = settings.get(key), settings.get(f"{key or 'corpus'}._target_")
        parts.setdefault(kind, []).append(settings)
    return [*parts.values()]


def _differing(experiments: Sequence[Settings], key: str) -> Iterator[tuple[str, bool]]:
    """Each key, and whether its column only says which of the experiments have it.

    Where classes differ, their own keys are compared only among the experiments of one class.
    """
    parts = _parts(experiments, key)
    if len(parts) > 1:
        yield key, False
    for part in parts:
        own = [_children(settings, key) for settings in part]
        names = [*dict.fromkeys(name for children in own for name in children)]
        is_choice = key in _LISTS and not any(all(n in some for some in own) for n in names)
        if names and is_choice:
            yield key, False
        for name in names:
            owners = [settings for settings, some in zip(part, own, strict=True) if name in some]
            if len(owners) < len(part) and not is_choice:
                yield name, name not in owners[0] and name not in _LISTS
            yield from _differing(owners, name)


def setting_columns(experiments: Sequence[Settings]) -> dict[str, list[str]]:
    """Each experiment's value in each column. It is empty where it is absent or unknown."""
    columns, experiments = {}, [*map(_in_use, experiments)]
    for key, is_presence in _differing([settings for settings in experiments if settings], ""):
        values = [_kind(settings, key) for settings in experiments]
        if is_presence:
            pairs = zip(experiments, values, strict=True)
            values = [("yes" if value else "no") if known else "" for known, value in pairs]
        columns[key or "recipe"] = values
    return columns
