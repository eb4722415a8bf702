"""Bounds on columns and sides of rows, by the rules of MPS."""

import math
from typing import NamedTuple

import numpy as np

from daskdecomp.formats.text import Refusal, Source, heeding, quote

VALUED_BOUNDS = frozenset({"LO", "UP", "FX", "LI", "UI"})
BARE_BOUNDS: dict[str, tuple[float | None, float | None]] = {
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
}


def bound_sides(kind: str, value: float) -> tuple[float | None, float | None]:
    """The lower and upper bound that a line of this kind sets, with None for a side it leaves alone."""
    if kind in BARE_BOUNDS:
        return BARE_BOUNDS[kind]
    lower = None if kind in ("UP", "UI") else value
    upper = None if kind in ("LO", "LI") else value
    if lower == math.inf or upper == -math.inf:
        raise Refusal(f"no value can meet a bound of {value}")
    return lower, upper


class StatedBounds(NamedTuple):
    """Each side is NaN where the file leaves it out."""

    lower: np.ndarray
    upper: np.ndarray
    below_default: dict[int, int]  # the columns with a negative upper bound and no lower one, and the line of each


class Bounds:
    """The bounds that a file states, by column number. With `revisable`, a bound may be given again differently."""

    def __init__(self, source: Source, revisable: bool = False) -> None:
        self.source, self.revisable = source, revisable
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self._lines: dict[str, dict[int, int]] = {kind: {} for kind in (*VALUED_BOUNDS, *BARE_BOUNDS)}

    def has(self, kind: str, column: int) -> bool:
        return column in self._lines[kind]

    def add(self, kind: str, column: int, name: str, value: float = 0.0) -> None:
        lower, upper = bound_sides(kind, value)
        changed = lower is not None and self.lower.setdefault(column, lower) != lower
        changed |= upper is not None and self.upper.setdefault(column, upper) != upper
        lines = self._lines[kind]
        if column in lines and not (changed and self.revisable):
            if changed:
                raise Refusal(f"this bound of {quote(name)} differs from the one at line {lines[column]}")
            self.source.warn("this bound of {} is given twice", name)
        elif changed:
            self.source.warn("this replaces an earlier bound of {}; some readers keep the earlier one", name)
            for stated, side in ((self.lower, lower), (self.upper, upper)):
                if side is not None:
                    stated[column] = side
        lines[column] = self.source.line

    def stated(self, n_columns: int) -> StatedBounds:
        lines = self._lines["UI"] | self._lines["UP"]
        below = {j: line for j, line in heeding(lines.items()) if j not in self.lower and self.upper[j] < 0}
        below = dict(sorted(below.items(), key=lambda item: item[1]))
        return StatedBounds(filled(n_columns, math.nan, self.lower), filled(n_columns, math.nan, self.upper), below)


def filled(size: int, default: float, stated: dict[int, float]) -> np.ndarray:
    array = np.full(size, default)
    array[list(stated)] = list(stated.values())
    return array


def or_default(stated: np.ndarray, default: float) -> np.ndarray:
    return np.where(np.isnan(stated), default, stated)


def check_rhs(kind: str, value: float) -> None:
    """An infinite right-hand side is allowed only where it frees the row."""
    if math.isinf(value) and kind != ("L" if value > 0 else "G"):
        raise Refusal(f"no value can meet a right-hand side of {value}")


def row_sides(kinds: np.ndarray, rhs: np.ndarray, ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two sides of rows of kind L, G or E. A range is NaN where there is none. Arguments broadcast."""
    width = np.where(np.isnan(ranges), np.where(kinds == "E", 0.0, np.inf), np.abs(ranges))
    downward = (kinds == "L") | ((kinds == "E") & (ranges < 0))
    finite = np.where(np.isinf(rhs), 0.0, rhs)
    width = np.where(np.isinf(rhs), np.inf, width)
    return np.where(downward, finite - width, rhs), np.where(downward, rhs, finite + width)
