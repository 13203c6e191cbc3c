"""Flags that are valid, but have no effect beside the others. Each gets a warning."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path

Rules = Iterator[tuple[object, str, str]]
"""Whether a flag was given in vain, the flag, and the reason."""


def _of_kaldi(flags: dict[str, object], lattices: list[Path]) -> Rules:
    if given := [flag for flag, value in flags.items() if value is not None]:
        from asrstruct.lattice.io.files import are_all_slf

        for flag in given:
            yield are_all_slf(lattices), flag, "on SLF lattices, which hold their words and times"


def _score(args: argparse.Namespace) -> Rules:
    yield args.keep_hyphens and not args.glm, "--keep-hyphens", "without --glm"
    yield args.top != 10 and not args.confusions, "--top", "without --confusions"
    is_idle = args.resample != "utterances" and not (args.interval or args.against)
    yield is_idle, "--resample", "without --interval or --against"
    yield args.speaker_field != 1 and args.utt2spk, "--speaker-field", "beside --utt2spk"


def _train(args: argparse.Namespace) -> Rules:
    is_sweep = getattr(args, "multirun", False)
    yield is_sweep and args.show_config, "--multirun", "with --show-config"
    for override in args.overrides:
        key = override.lstrip("+~").partition("=")[0]
        is_idle = key.startswith(("hydra.", "hydra/")) and key != "hydra.searchpath"
        yield is_idle and not is_sweep, key, "outside a sweep, which train --multirun runs"


def _transcribe(args: argparse.Namespace) -> Rules:
    if args.lattices:
        yield from _of_kaldi(
            {"--words": args.words, "--frame-shift": args.frame_shift}, args.lattices
        )


def _mark_errors(args: argparse.Namespace) -> Rules:
    return _of_kaldi({"--words": args.words}, [args.lattice])


_RULES = {
    "score": _score,
    "train": _train,
    "check": _train,
    "transcribe": _transcribe,
    "mark-errors": _mark_errors,
}


def unused_flags(args: argparse.Namespace) -> list[str]:
    """A sentence for each. Those that depend on a model or a corpus are found where it is read."""
    rules = _RULES[args.command](args) if args.command in _RULES else iter(())
    return [f"{flag} has no effect {reason}" for holds, flag, reason in rules if holds]
