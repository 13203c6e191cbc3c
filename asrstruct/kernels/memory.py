"""Refusing a request that cannot fit, before anything is allocated."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

import torch

# Asking the system costs about a millisecond, so smaller requests than this are let through.
_ALWAYS_FITS = 256 << 20
_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


def require_memory(size_bytes: int, device: torch.device | str, what: str, remedy: str) -> None:
    """Raise ``MemoryError`` if ``size_bytes`` more bytes cannot be had on ``device``.

    The message reads "<what> needs <size> on <device>, but <size> is available: <remedy>".
    Requests under 256 MiB always pass, as do those on devices whose memory is unknown.
    """
    if size_bytes < _ALWAYS_FITS:
        return
    available = available_memory(torch.device(device))
    if available is not None and size_bytes > available:
        raise MemoryError(
            f"{what} needs {_readable(size_bytes)} on {device}, "
            f"but {_readable(available)} is available: {remedy}"
        )


def available_memory(device: torch.device) -> int | None:
    """The bytes that could be allocated now, counting caches that would be given up for them."""
    if device.type == "cuda" and torch.cuda.is_available():
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type == "cpu":
        return min((*_machine_room(), *_cgroup_room()), default=None)
    return None


def _readable(size: float) -> str:
    for unit in ("MiB", "GiB", "TiB"):
        if size < 1 << 30 or unit == "TiB":
            break
        size /= 1024
    return f"{size / (1 << 20):,.1f} {unit}"


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _table(path: Path) -> dict[str, int]:
    rows = (line.split() for line in _text(path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def _machine_room() -> Iterator[int]:
    kilobytes = _table(_PROC / "meminfo")
    if "MemAvailable:" in kilobytes:
        yield 1024 * (kilobytes["MemAvailable:"] + kilobytes.get("SwapFree:", 0))
    elif "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _cgroup_room() -> Iterator[int]:
    """The room under each limit on this process's control group and its ancestors."""
    for line in _text(_PROC / "self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            root, prefix, names = _CGROUPS, "", ("memory.max", "memory.current")
        elif "memory" in controllers.split(","):
            root, prefix = _CGROUPS / "memory", "total_"
            names = ("memory.limit_in_bytes", "memory.usage_in_bytes")
        else:
            continue
        path = Path(group.lstrip("/"))
        for folder in (root / level for level in (path, *path.parents)):
            limit, used = (_text(folder / name).strip() for name in names)
            if limit.isdigit() and used.isdigit():
                counts = _table(folder / "memory.stat")
                cached = sum(counts.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
                yield max(int(limit) - int(used) + cached, 0)
