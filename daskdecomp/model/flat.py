"""A model as one matrix, the way files and other solvers hold it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp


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
