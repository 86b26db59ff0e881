"""The classes of value that a map gives a colour each.

Each class holds about as many zones as the next, so that one extreme zone cannot wash out the rest.
"""

from bisect import bisect
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from matplotlib.colors import Colormap, to_hex

from rbsm_opt.report.style import BLANK, RISING, SIGNED
from rbsm_opt.report.text import number

CLASSES = 7  # that the eye tells apart
A_SIDE = 4  # of 0, where both signs are common
ZERO = "#f2f0eb"


class Classes(NamedTuple):
    """A value's class is the number of `breaks` that it reaches."""

    breaks: list[float]
    colours: list[str]
    legend: list[tuple[str, str]]  # each colour and its range, the highest first

    def colour(self, value: float) -> str:
        return BLANK if np.isnan(value) else self.colours[bisect(self.breaks, value)]


def classes_of(values: np.ndarray, signed: bool) -> Classes:
    """Signed values are red below 0 and blue above, and equal sizes are equally dark."""
    if not signed:
        cuts = _cuts(values, CLASSES)
        return _named(values, cuts, _shades(RISING, np.linspace(0.0, 0.92, len(cuts) + 1)))
    sizes, least = abs(values[abs(values) > 0]), float(np.finfo(float).tiny)
    lopsided = min((values < 0).sum(), (values > 0).sum()) < 0.1 * len(sizes)
    cuts = _cuts(sizes, CLASSES if lopsided else A_SIDE)
    depths = np.linspace(0.45, 0.1, len(cuts) + 1)[::-1]
    colours = [*_shades(SIGNED, 0.5 - depths[::-1]), ZERO, *_shades(SIGNED, 0.5 + depths)]
    return _named(values, [*(-cut for cut in cuts[::-1]), 0.0, least, *cuts], colours)


def _cuts(values: np.ndarray, count: int) -> list[float]:
    """Round numbers that part the values into `count` classes, or into as many as there are values."""
    ranked = np.sort(values[np.isfinite(values)])
    if len(distinct := np.unique(ranked)) <= count:
        return [float(value) for value in distinct[1:]]
    if len(rest := ranked[ranked > ranked[0]]) < len(ranked) * (1 - 1 / count):  # as where most are 0
        return [float(rest[0]), *_cuts(rest, count - 1)]
    places, near = np.arange(1, count) / count, 0.2 / count
    ends = (np.quantile(ranked, places + step, method="inverted_cdf") for step in (-near, near))
    return sorted({_roundest(low, high) for low, high in zip(*ends, strict=True)})


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits from `low` to `high`."""
    tried = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next(value for value in tried if low <= value <= high)


def _shades(palette: Colormap, places: np.ndarray) -> list[str]:
    return [to_hex(tuple(colour)) for colour in palette(places)]


def _named(values: np.ndarray, cuts: list[float], colours: list[str]) -> Classes:
    """Without the classes that are empty. One of a single value is named by that value."""
    lows, legend = list[float](), list[tuple[str, str]]()
    for colour, (low, high) in zip(colours, pairwise([-np.inf, *cuts, np.inf]), strict=True):
        if len(own := values[(values >= low) & ((values < high) | (high == np.inf))]):
            start = own.min() if not lows else low if abs(low) > 1e-300 else 0.0
            span = [own[0]] if own.min() == own.max() else [start, min(high, np.nanmax(values))]
            lows.append(low)
            legend.append((colour, " to ".join(map(number, span))))
    blank = [(BLANK, "no value")] if np.isnan(values).any() else []
    return Classes(lows[1:], [colour for colour, _ in legend], legend[::-1] + blank)
