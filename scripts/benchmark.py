"""Time the segment engine beside its baselines and peers, and check that their values agree.

    pip install -e ".[benchmark]"
    python scripts/benchmark.py [CASE ...] [--shapes words B4,T300,D20,V200,S3] [--device cuda]

It prints a Markdown table, and exits with status 1 if any values disagree. Times are medians after
a warm-up, except that the slow peers run once. Memory is the peak beyond what was held before.
"""

from __future__ import annotations

import argparse
import json
import platform
import sys
import time
from pathlib import Path

import benchmark_cases  # noqa: F401
import benchmark_losses  # noqa: F401
import benchmark_rates  # noqa: F401
import torch
from benchmark_harness import CASES, SHAPES, Bench, Row, Shape, Skipped

from asrstruct.kernels.memory import available_memory


def shape_argument(text: str) -> Shape:
    try:
        return Shape.parse(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def arguments() -> argparse.Namespace:
    listing = "\n".join(f"  {name:16}{case.summary}" for name, case in CASES.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"cases:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help="by default all")
    parser.add_argument(
        "--shapes",
        nargs="+",
        type=shape_argument,
        help=f"{', '.join(SHAPES)}, or as B4,T300,D20,V200,S3; by default each case's own",
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--repeats", type=int, default=7, help="the most timed runs of anything")
    parser.add_argument(
        "--memory", type=float, help="GiB that torch-struct may use; by default half of those free"
    )
    parser.add_argument(
        "--cpu-time", action="store_true", help="count processor time, for a busy machine"
    )
    parser.add_argument("--json", type=Path, help="also write the rows to this file")
    args = parser.parse_args()
    if unknown := [name for name in args.cases if name not in CASES]:
        parser.error(f"unknown cases {unknown}: choose from {', '.join(CASES)}")
    if min(args.threads, args.repeats) < 1:
        parser.error("--threads and --repeats must be at least 1")
    if args.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU that torch can use")
    return args


def cells(row: Row) -> list[str]:
    milliseconds = "" if row.seconds is None else f"{row.seconds * 1e3:,.1f}"
    mebibytes = "" if row.peak_bytes is None else f"{row.peak_bytes / 2**20:,.0f}"
    agreement = {None: "", True: "agree", False: "DISAGREE"}[row.agrees]
    return [row.contender, milliseconds, mebibytes, row.finding, agreement]


def main() -> int:
    args = arguments()
    torch.set_num_threads(args.threads)
    device = torch.device(args.device)
    room = args.memory * 2**30 if args.memory else (available_memory(device) or 2**33) / 2
    clock = time.process_time if args.cpu_time else time.perf_counter
    bench = Bench(device, args.repeats, clock, int(room))

    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    kind = "processor" if args.cpu_time else "wall-clock"
    print(f"torch {torch.__version__}, {hardware}, {args.threads} threads, float32, {kind} time\n")
    print("| Case | Shape | Contender | ms | MiB | Finding | Values |")
    print("|---|---|---|--:|--:|---|---|")
    records = []
    for name in args.cases or CASES:
        for shape in args.shapes or CASES[name].shapes:
            torch.manual_seed(0)
            try:
                rows = list(CASES[name].run(bench, shape))
            except Skipped as reason:
                rows = [Row("", finding=f"skipped: {reason}")]
            for row in rows:
                size = str(row.shape or shape)
                print("|", " | ".join([name, size, *cells(row)]), "|", flush=True)
                records.append({"case": name, **row._asdict(), "shape": size})
    if args.json:
        args.json.write_text(json.dumps(records, indent=1))
    return int(any(record["agrees"] is False for record in records))


if __name__ == "__main__":
    sys.exit(main())
