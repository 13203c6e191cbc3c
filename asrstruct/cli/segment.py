"""``asrstruct segment``."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from asrstruct.cli.parsing import add_model
from asrstruct.cli.reading import add_reading_options, reading_options
from asrstruct.errors import InputError

_EXAMPLES = """\
DIR becomes a Kaldi folder that also holds Lhotse's manifests, and a list of what was dropped.

examples:
  asrstruct segment runs/librispeech lectures -o data/lectures
  asrstruct segment runs/librispeech train.stm -o data/train --max-seconds 10
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog, add = _EXAMPLES, parser.add_argument
    add_model(parser)
    add("data", type=Path, metavar="DATA", help="recordings with their text, as for corpus.train")
    add("-o", "--out", type=Path, required=True, metavar="DIR", help="the folder to write")
    about = "the longest utterance (default: %(default)g)"
    add("--max-seconds", type=float, default=20.0, metavar="S", help=about)
    about = "drop the words that are less sure (default: %(default)g)"
    add("--min-confidence", type=float, default=0.02, metavar="P", help=about)
    add("--lexicon", type=Path, metavar="FILE", help="pronunciations that the model lacks")
    add("--device", default="cpu", help="cpu, cuda, cuda:1, ...")
    add_reading_options(parser)


def run(args: argparse.Namespace) -> int:
    """A recording that fails is reported, and the rest go on."""
    from asrstruct.data.layouts.detection import data_paths
    from asrstruct.data.layouts.read import DataSet
    from asrstruct.experiment.device import usable_device
    from asrstruct.experiment.segmentation import folder
    from asrstruct.experiment.segmentation.cutting import check_limits
    from asrstruct.system.alignment.aligner import Aligner
    from asrstruct.system.transcriber import open_system
    from asrstruct.text.lexicon import read_lexicon

    limits, problems = (args.max_seconds, args.min_confidence), list[str]()
    check_limits(*limits, lambda name: f"--{name.replace('_', '-')}")
    folder.require_replaceable(args.out)
    lexicon = args.lexicon and read_lexicon(args.lexicon)
    options = reading_options(args)
    data = DataSet.read(data_paths(args.data), options, problems, lexicon)
    if not data.utterances:
        raise InputError([*dict.fromkeys(problems)])
    if args.out.resolve() in (args.data.resolve(), args.data.resolve().parent):
        raise InputError(f"{args.out}: holds the data that is being cut; name another folder")
    for line in [
        *data.notes,
        *options.idle(),
        *(f"error: {problem}" for problem in dict.fromkeys(problems)),
    ]:
        print(line, file=sys.stderr)

    def report(problem: str) -> None:
        problems.append(problem)
        print(f"error: {problem}", file=sys.stderr)

    system = open_system(args.model, usable_device(args.device), args.trust)
    found = folder.cut_data_set(data, Aligner.of(system, lexicon=lexicon), *limits, report)
    if not found.kept:
        raise InputError(f"{args.data}: no speech agrees with its text, so nothing was written")
    folder.write_folder(args.out, data, found)
    print(f"{found.summary} Wrote {args.out}")
    return int(bool(problems))
