"""Measure the CPU time of recognition with a saved mixture, and with its single expert.

    python scripts/mixture_cost.py runs/noisy speech/*.wav

Each file is transcribed by each in turn, so a busy machine slows them alike. The mixture is timed
with both ways of averaging its experts. With --speaker, the files are of one speaker, whom the
gate hears first, and that counts too.
"""

import argparse
import copy
import time
from dataclasses import replace

from asrstruct.heads.mixture import AVERAGES, Mixture
from asrstruct.system.transcriber import Transcriber, open_system


def costs(system, files, is_one_speaker=False):
    """CPU seconds, by the way of recognising."""
    heads = {"single expert": system.head.expert}
    for average in AVERAGES:
        heads[average] = copy.copy(system.head)
        heads[average].average = average
    ways = {name: Transcriber.of(replace(system, head=head)) for name, head in heads.items()}
    seconds = dict.fromkeys(ways, 0.0)
    for name, way in ways.items():
        list(way.words(files[:1], None))  # which loads the kernels
        started = time.process_time()
        if is_one_speaker and way.can_adapt:
            ways[name] = way.adapted(x for file in files for _, x in way.audio.pieces(file, None))
        seconds[name] += time.process_time() - started
    for file in files:
        for name, way in ways.items():
            started = time.process_time()
            list(way.words([file], None))
            seconds[name] += time.process_time() - started
    return seconds


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("model")
    parser.add_argument("files", nargs="+")
    parser.add_argument("--speaker", action="store_true")
    args = parser.parse_args()
    system = open_system(args.model, "cpu", ())
    if not isinstance(head := system.members[0].head, Mixture) or not head.offsets.any():
        parser.error(f"{args.model}: its best system is no mixture, or has only the single expert")
    found = costs(system, args.files, args.speaker)
    for name, seconds in found.items():
        print(f"{name}: {seconds:.2f} s, {seconds / found['single expert']:.2f} times")


if __name__ == "__main__":
    main()
