"""What a file says of its columns, in any order, and then sorted into their own order a page at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from daskdecomp.formats.bounds import Bounds, StatedBounds
from daskdecomp.formats.bulk import require
from daskdecomp.formats.taped_names import PAGE
from daskdecomp.formats.text import Source
from daskdecomp.model.catalog import LazyNames
from daskdecomp.model.taped import TapedModel
from daskdecomp.runtime.tapes import Buckets, Space, spans


class ByColumn:
    """Records that begin with a column's number."""

    def __init__(self, space: Space, **fields: str) -> None:
        self._buckets = Buckets(space, [("column", "i4"), *fields.items()])

    def put(self, columns: np.ndarray, *fields: np.ndarray) -> None:
        self._buckets.put(columns // PAGE, columns, *fields)

    def page(self, start: int) -> np.ndarray:
        """Those of a page of columns, which are counted from its start."""
        found = self._buckets.get(start // PAGE)
        found["column"] -= start
        return found

    def close(self) -> None:
        self._buckets.close()


class Listed(ByColumn):
    """Stands for a `Pile` of columns."""

    def __init__(self, space: Space) -> None:
        super().__init__(space, listed="?")

    def extend(self, columns: np.ndarray) -> None:
        self.put(columns, np.ones(columns.size, bool))


class Page(NamedTuple):
    start: int
    names: Sequence[str]
    bounds: StatedBounds


class TapedBounds(ByColumn):
    """Stands for `BulkBounds`. With `revisable`, a bound may be given again differently."""

    def __init__(self, space: Space, source: Source, revisable: bool) -> None:
        super().__init__(space, lower="f8", upper="f8", line="i8")
        self._source, self._revisable = source, revisable

    def add(self, n_columns: int, columns: np.ndarray, lower: np.ndarray, upper: np.ndarray, lines: np.ndarray) -> None:
        require((lower != math.inf) & (upper != -math.inf))
        self.put(columns, lower, upper, lines)

    def stated(self, start: int, names: Sequence[str]) -> StatedBounds:
        given, sides, twice = self.page(start), np.full((2, len(names)), math.nan), np.zeros(len(names), bool)
        for side, name in zip(sides, ("lower", "upper"), strict=True):
            own = given[~np.isnan(given[name])]
            side[own["column"]] = own[name]
            twice |= np.bincount(own["column"], minlength=twice.size) > 1
        self._replay(given[twice[given["column"]]], names)
        columns = given["column"]
        below = given[(sides[1, columns] < 0) & np.isnan(sides[0, columns])]
        return StatedBounds(
            sides[0], sides[1], dict(zip(below["column"].tolist(), below["line"].tolist(), strict=True))
        )

    def _replay(self, restated: np.ndarray, names: Sequence[str]) -> None:
        """The later bound holds. The line parsers' rules say whether that deserves a warning or a refusal."""
        bounds = Bounds(self._source, self._revisable)
        for column, lower, upper, line in restated.tolist():
            self._source.line = line
            for kind, value in self._kinds(lower, upper):
                bounds.add(kind, column, names[column], value)

    def _kinds(self, lower: float, upper: float) -> Iterator[tuple[str, float]]:
        """The kinds of bound that give these sides. LP has no MI or PL."""
        if lower == upper or (lower, upper) == (-math.inf, math.inf):
            yield "FX" if lower == upper else "FR", lower
            return
        for value, kind, bare in ((lower, "LO", "MI"), (upper, "UP", "PL")):
            if not math.isnan(value):
                yield bare if math.isinf(value) and not self._revisable else kind, value


def write_columns(
    model: TapedModel, costs: ByColumn, bounds: TapedBounds, limits: Callable[[Page], tuple], sign: float = 1.0
) -> None:
    """`limits` gives a page's lower and upper bounds and its integer columns, by the format's rules."""
    names = model.column_names
    for span in spans(len(names), PAGE):
        own = LazyNames(span.stop - span.start, lambda k, start=span.start: names[start + k])  # type: ignore[misc]
        lower, upper, integer = limits(Page(span.start, own, bounds.stated(span.start, own)))
        terms = costs.page(span.start)
        c = np.bincount(terms["column"], terms["cost"], len(own))
        require(np.isfinite(c))
        model.columns.extend(sign * c + 0.0, lower, upper)
        if integer.any():
            model.integer = np.zeros(len(names), bool) if model.integer is None else model.integer
            model.integer[span] = integer
    costs.close()
    bounds.close()
