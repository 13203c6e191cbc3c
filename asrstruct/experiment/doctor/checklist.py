"""Running checks and printing a line for each. This imports no library that one of them checks."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from asrstruct.experiment.doctor import file_system, installation
from asrstruct.experiment.doctor.verdicts import Caution, cause_of


class Checklist:
    """A check returns what it found, or raises. ``problems`` holds the cause of each failure."""

    def __init__(self) -> None:
        self.problems: list[str] = []

    def run(self, name: str, check: Callable[[], str]) -> bool:
        """Whether it passed. The name is printed first, so that a hang or a crash shows where."""
        print(f"{name:<18}", end="", flush=True)
        start = time.perf_counter()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                verdict, text = "ok", check()
        except Caution as caution:
            verdict, text = "note", str(caution)
        except Exception as error:
            verdict, text = "FAILED", cause_of(error)
            self.problems.append(f"{name}: {text}")
        print(f"{verdict:<7}{time.perf_counter() - start:5.1f} s  {text}", flush=True)
        return verdict != "FAILED"

    def skip(self, name: str, reason: str) -> None:
        print(f"{name:<18}{'skipped':<16}{reason}", flush=True)


def _check_computing(checklist: Checklist, name: str) -> None:
    if not checklist.run("imports", installation.imports):
        return checklist.skip("device", "and all that runs on it, as a library does not load")
    from asrstruct.experiment.doctor import devices, kernels, training_step

    if not checklist.run("device", partial(devices.probe, name)):
        return checklist.skip("kernels", "and the training step, as the device does not work")
    device = devices.named(name)
    if device.type == "cuda" and not checklist.run("triton", installation.triton_tools):
        checklist.skip("kernels", "as Triton cannot run")
    else:
        for kernel in kernels.WORKLOADS:
            checklist.run(f"kernel {kernel}", partial(kernels.compare, kernel, device))
    checklist.run("training step", partial(training_step.train, device))


def examine(device: str, folder: Path) -> list[str]:
    """Print the report, and return the causes of the failures."""
    checklist = Checklist()
    checklist.run("machine", installation.machine)
    checklist.run("versions", installation.versions)
    if checklist.run("folder", partial(file_system.writing, folder)):
        for check in (file_system.space, file_system.renaming, file_system.locking):
            checklist.run(f"folder {check.__name__}", partial(check, folder))
        checklist.run("folder speed", partial(file_system.speed, folder))
    _check_computing(checklist, device)
    return checklist.problems
