"""Kill a run at random moments, repeat its command each time, and compare it with an unbroken run.

    OMP_NUM_THREADS=1 python scripts/kill_and_resume.py DIR [KEY=VALUE ...]

Each attempt is forked from this process, so that the moments fall in the run's work and not in
its imports. Each moment follows a shard or a step that is drawn from those of the unbroken run.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import logging
import os
import random
import signal
import time
from pathlib import Path

from asrstruct.cli.main import main as asrstruct

_KINDS = ("shard ", "step ")


def _train(out: Path, overrides: list[str], log: Path) -> int:
    logger, handler = logging.getLogger("asrstruct"), logging.FileHandler(log, "w")
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        status = asrstruct(["train", *overrides, f"out={out}"])
    logger.removeHandler(handler)
    return status


def _work(log: Path) -> list[str]:
    """The shards that were begun and the steps that were taken."""
    return [line for line in log.read_text().splitlines() if line.startswith(_KINDS)]


def _outputs(out: Path) -> tuple[object, dict[Path, bytes]]:
    """The results but for their CPU times, and the files."""
    results = json.loads((out / "results.json").read_text()) | {"cpu_seconds": None}
    files = [p for d in ("hyp", "model") for p in (out / d).rglob("*")]
    files += out.glob("cache/[!.]*/*.safetensors")
    return results, {path.relative_to(out): path.read_bytes() for path in files if path.is_file()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    log, draw = args.folder / "log", random.Random(args.seed)
    if _train(args.folder / "unbroken", args.overrides, log):
        raise SystemExit(f"the unbroken run failed; see {log}")
    moments = sorted(draw.sample(range(1, len(_work(log))), args.kills))

    seen, kills, redone = set[str](), 0, {kind: [0] for kind in _KINDS}
    for moment in [*moments, None]:
        log.write_text("")
        if not (child := os.fork()):
            try:
                os._exit(_train(args.folder / "broken", args.overrides, log))
            finally:
                os._exit(128)
        if moment is not None:
            while not (logged := _work(log)) or len(seen | {*logged}) < moment:
                if os.waitid(os.P_PID, child, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                    break
                time.sleep(0.005)
            time.sleep(draw.uniform(0, 0.02))
            os.kill(child, draw.choice([signal.SIGKILL, signal.SIGTERM]))
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        if status == 1 or (status and moment is None):
            raise SystemExit(f"an attempt failed; see {log}")
        kills += status != 0
        for kind, counts in redone.items():
            counts.append(sum(line in seen and line.startswith(kind) for line in _work(log)))
        seen.update(_work(log))
    report = {
        "kills": kills,
        "same_outputs": _outputs(args.folder / "broken") == _outputs(args.folder / "unbroken"),
        "most_shards_redone": max(redone["shard "]),
        "most_steps_redone": max(redone["step "]),
    }
    print(json.dumps(report))


if __name__ == "__main__":
    main()
