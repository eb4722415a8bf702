"""A model as one matrix, the way files and other solvers hold it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.model.cones import Cones


class QuadraticRows(NamedTuple):
    """Entry k adds value[k] x_i[k] x_j[k] to its row. Both triangles are listed."""

    row: np.ndarray
    i: np.ndarray
    j: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, entries: Mapping[tuple[int, int, int], float]) -> "QuadraticRows | None":
        row, i, j = np.fromiter(entries, (np.int64, 3)).T
        return cls(row, i, j, np.fromiter(entries.values(), float)) if entries else None


class Premises(NamedTuple):
    """What held when quadratic rows were rewritten as cones, and so must not be updated. All are int64."""

    rows: np.ndarray
    sides: np.ndarray
    """For each of those rows, 1 if it has an upper bound, -1 if a lower one, and 0 if neither."""
    conic: np.ndarray
    """Rows that are cones only with the bound 0."""
    heads: np.ndarray
    """Their variables that cannot be negative."""


@dataclass(frozen=True)
class FlatModel:
    """Optimise x'Qx/2 + c'x + offset subject to row_lower <= A x <= row_upper and lower <= x <= upper.

    The objective is in the model's own sense. Q is symmetric, with both triangles stored.
    Missing sides are infinite.
    """

    c: np.ndarray
    A: sp.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    Q: sp.csr_array | None = None
    offset: float = 0.0
    maximize: bool = False
    integer: np.ndarray | None = None
    column_names: Sequence[str] | None = None
    row_names: Sequence[str] | None = None
    cones: Cones | None = None
    quadratic_rows: QuadraticRows | None = None
    hidden: int = 0
    """So many of the last columns, and of the last rows, have no place in the user's order."""
    premises: Premises | None = None


@dataclass(frozen=True)
class Structure:
    """The rows and columns of a flat model without which it falls into independent pieces."""

    coupling_rows: np.ndarray
    shared_columns: np.ndarray

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.coupling_rows, self.shared_columns))

    @property
    def size(self) -> int:
        return self.coupling_rows.size + self.shared_columns.size

    def within(self, rows: int, columns: int) -> bool:
        return all(((lines >= 0) & (lines < size)).all() for lines, size in zip(self, (rows, columns), strict=True))


class Subdivision(NamedTuple):
    """The lines that leave a partition, counted within it, and the weight of the partitions that it becomes."""

    lines: Structure
    partition_bytes: float


UNCUT = Structure(np.zeros(0, np.int64), np.zeros(0, np.int64))
