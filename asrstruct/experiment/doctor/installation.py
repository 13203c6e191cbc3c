"""Checks of the machine and of what is installed on it."""

from __future__ import annotations

import os
import platform
import re
import shutil
import sysconfig
from importlib import import_module, metadata
from pathlib import Path

from asrstruct import __version__
from asrstruct.experiment.doctor.verdicts import Caution, Failure, cause_of

_SHOWN = ("torch", "torchaudio", "numba", "numpy", "lightning")
# These load compiled code, which can be installed and still not match torch or the system.
_COMPILED = (
    *("numpy", "torch", "torchaudio", "numba", "scipy.linalg", "sklearn", "safetensors"),
    *("soundfile", "av", "kaldialign", "kaldifst", "kaldilm", "msgspec", "rapidfuzz"),
)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (
        f"asrstruct {__version__}, Python {platform.python_version()}, {platform.platform()}, "
        f"{cores} cores of {models[0] if models else platform.machine()}"
    )


def versions() -> str:
    """Every dependency against the range that the installed package declares."""
    from packaging.requirements import Requirement

    try:
        needs = [Requirement(line) for line in metadata.requires("asrstruct") or ()]
    except metadata.PackageNotFoundError:
        raise Caution("not checked, as asrstruct is run without being installed") from None
    found, wrong = {}, []
    for need in needs:
        if need.marker and not need.marker.evaluate({"extra": ""}):
            continue
        try:
            found[need.name] = version = metadata.version(need.name)
        except metadata.PackageNotFoundError:
            wrong.append(f"{need.name} is not installed")
            continue
        if not need.specifier.contains(version, prereleases=True):
            wrong.append(f"{need.name} is {version}, but {need} is needed")
    if wrong:
        raise Failure("; ".join(wrong))
    return ", ".join(f"{name} {found[name]}" for name in _SHOWN if name in found)


def imports() -> str:
    for name in _COMPILED:
        try:
            import_module(name)
        except Exception as error:
            raise Failure(f"{name} does not load; reinstall it. {cause_of(error)}") from None
    return f"{len(_COMPILED)} compiled libraries load"


def triton_tools() -> str:
    """Triton builds a small C module before its first launch, so a node needs more than a GPU."""
    slow = "Without Triton, slow plain torch loops run on the GPU"
    try:
        triton = import_module("triton")
    except ImportError as error:
        raise Failure(f"{error}; install the triton that torch asks for. {slow}") from None
    names = [os.environ["CC"]] if os.environ.get("CC") else ["gcc", "clang"]
    compiler = next(filter(None, map(shutil.which, names)), None)
    if compiler is None:
        cause = f"Triton needs a C compiler, and there is no {' or '.join(names)}"
        raise Failure(f"{cause}; load a compiler's module, or set CC. {slow}")
    headers = {Path(sysconfig.get_path("include", scheme)) for scheme in _schemes()}
    if not any((folder / "Python.h").exists() for folder in headers):
        cause = f"Triton needs Python.h, which is not in {min(headers)}"
        raise Failure(f"{cause}; install Python's development files. {slow}")
    return f"Triton {triton.__version__}, with {compiler}"


def _schemes() -> tuple[str, ...]:
    """Debian's default scheme names /usr/local, where its headers are not."""
    return sysconfig.get_default_scheme(), "posix_prefix"
