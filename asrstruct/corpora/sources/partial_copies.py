"""What the licensed corpora share: a copy may lack parts, and is then scored on what it has."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from asrstruct.data import splits
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.io.find_files import user_path


def required_root(root: str | Path | None, corpus: str) -> Path:
    if root is None:
        raise InputError(f"corpus.root is not set: {corpus} is licensed, so pass corpus.root=DIR")
    return user_path(root)


def weights_of(
    found: Collection[str], official: Mapping[str, float], notes: list[str]
) -> dict[str, float]:
    """The ``official`` weights of the sets that were found, scaled to sum to one."""
    if missing := [name for name in official if name not in found]:
        listed = ", ".join(missing[:4]) + ", ..." * bool(missing[4:])
        notes.append(
            f"This copy lacks {len(missing)} of the {len(official)} sets of the official average "
            f"({listed}), so the average is over what it has."
        )
    total = sum(official.get(name, 0.0) for name in found)
    return {name: official.get(name, 0.0) / total if total else 1 / len(found) for name in found}


def held_out(
    train: Sequence[Utterance], share: float, seed: int, root: Path, notes: list[str]
) -> tuple[list[Utterance], list[Utterance]]:
    """Training and development sets, of whole groups where there are enough of them."""
    if len(train) < 2:
        raise InputError(f"{root}: {len(train)} training utterances are too few")
    if len({u.group for u in train}) < splits.MIN_SPEAKERS:
        train = splits.group_by_utterance(train)
        notes.append("Too few speakers to hold any out: development data is held-out utterances.")
    return splits.hold_out(train, {u.id: 1.0 for u in train}, share, seed)


def skipped_note(what: str, places: Sequence[object]) -> list[str]:
    return [f"{what}: {len(places)}, such as {places[0]}."] if places else []
