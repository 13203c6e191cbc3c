"""``asrstruct score``: the word error rate of one transcript file against another."""

from __future__ import annotations

import argparse
import json
import sys
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.evaluation.word_errors import score_set
from asrstruct.formats.transcripts import read_transcripts

_IDS_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("reference", metavar="REF", type=Path, help="true 'id words' lines")
    parser.add_argument("hypothesis", metavar="HYP", type=Path, help="recognised 'id words' lines")
    parser.add_argument(
        "--json", action="store_true", help="print words, sub, del, ins and wer (percent) as JSON"
    )


def run(args: argparse.Namespace) -> int:
    problems: list[str] = []
    references, hypotheses = (
        {key: words for key, (_, words) in read_transcripts(path, problems).items()}
        for path in (args.reference, args.hypothesis)
    )
    if problems:
        raise InputError(problems)
    score = score_set(references, hypotheses)
    counts = score.counts
    if not counts.words:
        raise InputError(f"{args.reference}: no words to score against; expected 'id words' lines")
    if hypotheses and len(score.extra) == len(hypotheses):
        raise InputError(
            f"{args.hypothesis}: none of its ids is in {args.reference} (they start with "
            f"'{score.extra[0]}' and '{score.missing[0]}'); expected 'id words' lines in both"
        )
    _warn(score.missing, f"missing from {args.hypothesis}, counted as deletions")
    _warn(score.extra, f"not in {args.reference}, left unscored")
    if args.json:
        print(json.dumps(counts.to_json()))
    else:
        print(
            f"WER {counts.wer:.2f}% ({counts.errors} errors in {counts.words} words: "
            f"{counts.sub} sub, {counts.dels} del, {counts.ins} ins)"
        )
    return 0


def _warn(ids: list[str], what: str) -> None:
    if ids:
        noun = "utterance" if len(ids) == 1 else "utterances"
        more = f" and {len(ids) - _IDS_SHOWN} more" if len(ids) > _IDS_SHOWN else ""
        shown = " ".join(ids[:_IDS_SHOWN])
        print(f"warning: {len(ids)} {noun} {what}: {shown}{more}", file=sys.stderr)
