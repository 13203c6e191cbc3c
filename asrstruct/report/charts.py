"""The geometry of charts, in percent of their plot areas. The templates draw them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from asrstruct.report.intervals import Estimate

_MOST_DOTS = 16
Ticks = list[tuple[float, str]]


class Axis(NamedTuple):
    low: float
    high: float
    step: float

    @classmethod
    def around(cls, values: Iterable[float], steps: int = 5, least_step: float = 0.0) -> Axis:
        """From one round number to another, in about so many steps."""
        known = [value for value in values if abs(value) < 1e100] or [0.0]
        low, high = min(known), max(known)
        rough = max((high - low) / steps or abs(high) / 10 or 1.0, least_step, 1e-9)
        power = 10.0 ** math.floor(math.log10(rough))
        step = next(power * m for m in (1, 2, 5, 10) if power * m >= rough * (1 - 1e-9))
        first = math.floor(low / step + 1e-9)
        return cls(first * step, max(math.ceil(high / step - 1e-9), first + 1) * step, step)

    def at(self, value: float) -> float:
        return round(100 * (value - self.low) / (self.high - self.low or 1), 2)

    @property
    def ticks(self) -> Ticks:
        first = math.ceil(self.low / self.step - 1e-9)
        last = math.floor(self.high / self.step + 1e-9)
        return [(self.at(n * self.step), f"{n * self.step:g}") for n in range(first, last + 1)]

    def whisker(self, estimate: Estimate) -> tuple[float, float, float]:
        """Where the value is, where its interval starts, and how wide that is."""
        value, low, high = (self.at(estimate.value if x is None else x) for x in estimate)
        return value, low, round(high - low, 2)


def axis_for(estimates: Iterable[Estimate]) -> Axis:
    """An axis that holds zero and all the intervals."""
    return Axis.around([0.0, *(x for one in estimates for x in one if x is not None)], 4)


class Dot(NamedTuple):
    x: float
    y: float
    text: str
    is_marked: bool


class Line(NamedTuple):
    name: str
    points: list[tuple[float, float]]
    dots: list[Dot]


class Chart(NamedTuple):
    title: str
    x_label: str
    x_ticks: Ticks
    y_ticks: Ticks
    lines: list[Line]


def chart(
    title: str,
    x_label: str,
    series: Mapping[str, Mapping[Any, float]],
    x_names: Sequence[str] = (),
    marked: Mapping[str, int | None] | None = None,
    up_to: Sequence[float] = (),
    span: Sequence[float] = (),
) -> Chart:
    """Each series has a y for some x, which may index ``x_names``.

    One point of each may be ``marked``. The y axis also holds the values ``up_to``, and the x
    axis those of ``span``.
    """
    series = {n: {x: y for x, y in line.items() if abs(y) < 1e100} for n, line in series.items()}
    xs = [*range(len(x_names))] or [*span, *(x for line in series.values() for x in line)] or [0]
    ys = [*up_to, *(y for line in series.values() for y in line.values())]
    across = Axis(min(xs), max(xs), Axis.around(xs, 6, least_step=1).step)
    up = Axis.around(ys, least_step=all(y == round(y) for y in ys))
    lines = []
    for name, line in series.items():
        chosen = (marked or {}).get(name)
        dots = [
            Dot(across.at(x), 100 - up.at(y), f"{name}: {y:.4g}", x == chosen)
            for x, y in line.items()
        ]
        shown = [dot for dot in dots if dot.is_marked or len(dots) <= _MOST_DOTS]
        lines.append(Line(name, [(dot.x, round(dot.y, 2)) for dot in dots], shown))
    x_ticks = [(across.at(x), name) for x, name in enumerate(x_names)] or across.ticks
    return Chart(title, x_label, x_ticks, up.ticks, lines)
