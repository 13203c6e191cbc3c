"""``asrstruct adapt``."""

from __future__ import annotations

import argparse
from pathlib import Path

from asrstruct.cli.parsing import add_model
from asrstruct.cli.reading import add_reading_options, reading_options

_EXAMPLES = """\
The keys are those of train under criterion, trainer, training and seed. A model without a head
also takes scorespace and head.

examples:
  asrstruct adapt runs/an4 data/ann models/ann
  asrstruct adapt runs/an4 data/ann models/ann criterion=margin training.l2=3
"""
_DEFAULTS = ["training.epochs=8", "training.batch_frames=1000"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog, add = _EXAMPLES, parser.add_argument
    add_model(parser)
    add("data", type=Path, metavar="DATA", help="transcribed speech, as for corpus.train")
    add("out", type=Path, metavar="OUT", help="the model folder to write")
    add("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    add_reading_options(parser)


def run(args: argparse.Namespace) -> int:
    from asrstruct.errors import InputError
    from asrstruct.experiment.adapt import adapt_model
    from asrstruct.experiment.config.composition import compose_config

    groups = ("criterion", "trainer", "training", "seed", "scorespace", "head")
    for override in args.overrides:
        if not override.lstrip("+~").startswith(groups):
            raise InputError(f"{override}: adapt takes only keys under {', '.join(groups)}")
    config = compose_config([*_DEFAULTS, *args.overrides])
    is_chosen = any(override.startswith("criterion=") for override in args.overrides)
    if not is_chosen and "cml" in config["criterion"]:  # unless the trainer has its own
        config["criterion"] = {"cml": config["criterion"]["cml"]}
    options = reading_options(args)
    before, after = adapt_model(
        args.model, args.data, args.out, config, args.trust, options, args.overrides
    )
    print(f"An utterance's mean loss went from {before:.3f} to {after:.3f}. Wrote {args.out}")
    return 0
