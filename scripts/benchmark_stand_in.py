"""Launches, synchronisations and bytes copied in a step of each stage, on the stand-in GPU.

    python scripts/benchmark_stand_in.py [--repeats 3] [space=lattice ...]

It trains a tiny recipe on tones, with any overrides that are given. The figures are counts, and
say nothing of the time that a GPU takes. To count another commit, put it first on PYTHONPATH.
"""

import argparse
import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1] / "tests"))

from stand_in.counts import KINDS
from stand_in.process import StandIn, why_not
from stand_in.recipes import EVERY_KIND_OF_STEP, counts_by_stage, on_tones, write_tones


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=1, help="of each utterance's speech")
    parser.add_argument("overrides", nargs="*", help="as asrstruct train takes them")
    arguments = parser.parse_args()
    if reason := why_not():
        raise SystemExit(reason)
    with tempfile.TemporaryDirectory() as folder, StandIn() as gpu:
        tones = write_tones(Path(folder), arguments.repeats)
        overrides = [*on_tones(tones), *EVERY_KIND_OF_STEP, *arguments.overrides]
        stages = gpu(counts_by_stage, tones / "run", overrides)
    print(f"| stage | steps | {' | '.join(KINDS)} |\n|---|{'---:|' * (len(KINDS) + 1)}")
    for stage, counts in stages.items():
        print(f"| {stage} | {' | '.join(f'{count:,}' for count in counts.values())} |")


if __name__ == "__main__":
    main()
