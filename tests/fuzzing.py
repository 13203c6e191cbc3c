"""Seeded mutation fuzzing of file readers.

    def test_fuzzed(tmp_path):
        (sample := tmp_path / "small.mlf").write_text(SAMPLE)
        fuzz(sample, read_mlf, rounds=200)

The sample is damaged in place, so it may be one file of a folder that the reader opens; never
pass a file that is not the test's own. For a long run, set ``ASRSTRUCT_FUZZ_ROUNDS``, and for other
mutations ``ASRSTRUCT_FUZZ_SEED``.
"""

import os
import random
import re
import resource
import signal
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from asrstruct.errors import InputError

_SPARE_MEMORY = 2 << 30
_NUMBER = re.compile(rb"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")
_TOKEN = re.compile(rb"\w+|[^\w\s]")
_NUMBERS = [
    *b"0 1 -1 2 0.5 -0 255 65536 2147483647 4294967296 99999999999 1e308 -1e308 1e999".split(),
    *b"1e-320 nan inf -inf 0x10 1_0 1,5".split(),
    *(b"", b"9" * 30, b"9" * 5000, "²".encode(), "٣".encode()),
]
_PIECES = [
    *(bytes([byte]) for byte in b"\0\xff\xe9\n\r\t \"'\\/=,;:#*.-_~@%()[]{}<>"),
    *("é\u2028İ".encode(), b"\\777", b"null", b"[]", b"{}", b"a" * 5000),
    *(bracket * 5000 for bracket in (b"(", b"[", b"{ ", b"<")),
]
_WORDS = [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\x7f\xff\xff\xff", b"\1\0\0\0"]


class Hang(BaseException):
    """Not an ``Exception``, so that no reader can take it for bad input."""


def mutate(data: bytes, rng: random.Random) -> bytes:
    """One change to bytes, a number, a token or a line. Headers get more than their share."""
    at = rng.randint(0, min(len(data), 64) if rng.random() < 0.25 else len(data))
    kind = rng.choice(["byte", "word", "cut", "drop", "insert", "line", *["number", "token"] * 2])
    if kind == "byte":
        return data[:at] + rng.randbytes(1) + data[at + 1 :]
    if kind == "word":
        return data[:at] + rng.choice(_WORDS) + data[at + 4 :]
    if kind == "cut":
        return data[:at]
    if kind == "drop":
        return data[:at] + data[at + rng.randint(1, 40) :]
    if kind == "line":
        lines = data.split(b"\n")
        line = lines.pop(rng.randrange(len(lines)))
        for _ in range(rng.randrange(3)):
            lines.insert(rng.randint(0, len(lines)), line)
        return b"\n".join(lines)
    pattern = _NUMBER if kind == "number" else _TOKEN
    if kind == "insert" or not (found := [*pattern.finditer(data)]):
        return data[:at] + rng.choice(_PIECES) + data[at:]
    old = rng.choice(found)
    new = rng.choice([rng.choice(found)[0], rng.choice(_NUMBERS if kind == "number" else _PIECES)])
    return data[: old.start()] + new + data[old.end() :]


@contextmanager
def _bounded(seconds):
    """Processor time is counted, so a busy machine fails nothing; a blocked read gets far more."""

    def stop(*_):
        raise Hang(f"no answer after {seconds} s")

    timers = [(signal.SIGPROF, signal.ITIMER_PROF, 1), (signal.SIGALRM, signal.ITIMER_REAL, 30)]
    handlers = [signal.signal(number, stop) for number, _, _ in timers]
    memory, usage = resource.getrlimit(resource.RLIMIT_AS), Path("/proc/self/statm")
    if usage.exists() and memory[0] == resource.RLIM_INFINITY:
        used = int(usage.read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + _SPARE_MEMORY, memory[1]))
    try:
        for _, timer, factor in timers:
            signal.setitimer(timer, factor * seconds)
        yield
    finally:
        for (number, timer, _), handler in zip(timers, handlers, strict=True):
            signal.setitimer(timer, 0)
            signal.signal(number, handler)
        resource.setrlimit(resource.RLIMIT_AS, memory)


def fuzz(sample, read, rounds=200, *, mutate=mutate, seconds=5):
    """Call ``read(sample)`` on ``rounds`` damaged copies; count those "read" and "refused".

    Anything but a result or an ``InputError`` fails, and so do a hang and the use of gigabytes. The
    file is then left as it was in that round. The intact sample must be readable. If ``read`` gives
    an iterator, that is run to its end.
    """

    def attempt():
        if isinstance(result := read(sample), Iterator):
            for _ in result:
                pass

    attempt()
    intact, outcomes = sample.read_bytes(), Counter()
    seed = os.environ.get("ASRSTRUCT_FUZZ_SEED", "0")
    for number in range(int(os.environ.get("ASRSTRUCT_FUZZ_ROUNDS", rounds))):
        rng, data = random.Random(f"{seed} {number}"), intact
        for _ in range(rng.choice([1, 1, 1, 2, 4])):
            data = mutate(data, rng)
        sample.unlink()  # a reader may still have the last one mapped
        sample.write_bytes(data)
        try:
            with _bounded(seconds):
                attempt()
            outcomes["read"] += 1
        except InputError:
            outcomes["refused"] += 1
        except (Exception, Hang) as error:
            raise AssertionError(f"round {number}, kept in {sample}: {error!r:.300}") from error
    sample.unlink()
    sample.write_bytes(intact)
    return outcomes
