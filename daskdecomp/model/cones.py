"""Cones as users write them, and the table in which a partition lists its own."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from daskdecomp.errors import InputError
from daskdecomp.model import arrays


@dataclass(frozen=True, eq=False)
class Cone:
    """Consecutive groups of the entries of `of @ x + shared @ z + shift` each lie in a cone. `of` defaults to I."""

    _: KW_ONLY
    of: Any = None
    shift: Any = 0.0
    shared: Any = None

    def groups(self, entries: int) -> tuple[np.ndarray, np.ndarray]:
        """The checked size and exponent of each cone."""
        size = arrays.group_sizes(3, entries, type(self).__name__)
        return size, np.zeros(size.size)


@dataclass(frozen=True, eq=False)
class SecondOrderCone(Cone):
    """|v| <= t, for each group (t, v) of the entries of `of @ x + shared @ z + shift`.

    Parameters
    ----------
    size
        The entries in a group, t included: one number, or one for each group. None makes one group of them all.
    """

    size: Any = None

    def groups(self, entries: int) -> tuple[np.ndarray, np.ndarray]:
        size = arrays.group_sizes(max(entries, 1) if self.size is None else self.size, entries, "SecondOrderCone")
        return size, np.zeros(size.size)


@dataclass(frozen=True, eq=False)
class ExponentialCone(Cone):
    """b exp(a / b) <= c with b >= 0, for each triple (a, b, c) of the entries of `of @ x + shared @ z + shift`."""


@dataclass(frozen=True, eq=False)
class PowerCone(Cone):
    """|c| <= a^alpha b^(1 - alpha) with a, b >= 0, for each triple (a, b, c) of `of @ x + shared @ z + shift`.

    Parameters
    ----------
    alpha
        Strictly between 0 and 1: a scalar, or one for each triple.
    """

    alpha: Any

    def groups(self, entries: int) -> tuple[np.ndarray, np.ndarray]:
        size, _ = super().groups(entries)
        alpha = arrays.vector(self.alpha, size.size, "PowerCone: alpha")
        if (outside := (alpha <= 0) | (alpha >= 1)).any():
            i = outside.argmax()
            raise InputError(f"PowerCone: alpha[{i}] is {alpha[i]:g}; it must lie strictly between 0 and 1")
        return size, alpha


KINDS = (SecondOrderCone, ExponentialCone, PowerCone)
"""A cone's kind is its place here. Stores hold these numbers."""
SECOND_ORDER, EXPONENTIAL, POWER = range(len(KINDS))
CONE_NAMES = frozenset(kind.__name__ for kind in KINDS)


class Cones(NamedTuple):
    """Each cone holds the activities of `size` rows from `first` on, less their lower bounds. They ascend by row.

    Those rows have no upper bound, so a row on its own would be the cone of the numbers from 0 up.
    """

    kind: np.ndarray
    first: np.ndarray
    size: np.ndarray
    alpha: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        """Where each cone begins in `rows`."""
        return np.cumsum(self.size, dtype=np.int32) - self.size

    @property
    def rows(self) -> np.ndarray:
        return np.repeat(self.first - self.starts, self.size) + np.arange(self.size.sum())

    @property
    def names(self) -> set[str]:
        return {KINDS[kind].__name__ for kind in np.flatnonzero(np.bincount(self.kind))}

    def chosen(self, which: np.ndarray) -> "Cones":
        return Cones(*(field[which] for field in self))

    def within(self, rows: np.ndarray) -> "Cones | None":
        """The cones among the given ascending rows, which hold each one whole or not at all, renumbered."""
        kept = self.chosen(np.isin(self.first, rows))
        return kept._replace(first=np.searchsorted(rows, kept.first).astype(np.int32)) if kept.size.size else None


def consecutive(kind: Any, size: np.ndarray, alpha: Any = 0.0) -> Cones | None:
    """Cones on the rows from 0 on. One of a single entry is an ordinary row, and is left out."""
    size = size.astype(np.int32)
    first = np.cumsum(size, dtype=np.int32) - size
    cones = Cones(np.full(size.size, kind, np.uint8), first, size, np.full(size.size, alpha, float))
    return cones.chosen(size > 1) if (size > 1).any() else None


def joined(tables: Sequence[Cones | None], offsets: Any) -> Cones | None:
    """One table, with each one's rows moved down by its offset."""
    moved = [
        cones._replace(first=cones.first + np.int32(offset))
        for cones, offset in zip(tables, offsets, strict=False)
        if cones is not None
    ]
    return Cones(*map(np.concatenate, zip(*moved, strict=True))) if moved else None


def without_cone_rows(cones: Cones | None, vector: np.ndarray, fill: float) -> np.ndarray:
    """A vector over the rows, with `fill` for those of the cones."""
    if cones is None:
        return vector
    vector = vector.copy()
    vector[cones.rows] = fill
    return vector
