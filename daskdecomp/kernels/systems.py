"""The Newton system of one partition, and the choice of a kernel for it."""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from daskdecomp.kernels import dense_blocks, general
from daskdecomp.kernels.cones import slacks
from daskdecomp.kernels.single_row import SingleRow
from daskdecomp.linalg.schur import Target
from daskdecomp.model.arrays import narrow
from daskdecomp.model.partition import Partition, compressed
from daskdecomp.model.pieces import label_pieces


class BlockSystem(Protocol):
    """Solves (H + diag(1/d)) dx - E'dy = rx and E dx + diag(row_diagonal) dy = ry.

    H is the Hessian off its diagonal; d = 0 fixes a variable. The coupling matrix has an index for each
    shared variable and then one for each of the root's rows. With K the system above in symmetric form
    and B = [[0, A'], [T, 0]], `factorise` adds -B' K^-1 B to it: A H^-1 A' when there are no local rows.
    """

    @property
    def border(self) -> np.ndarray:
        """Where `factorise` adds to its target, ascending. A system is a dataclass, so this can be replaced."""

    @property
    def exposed(self) -> bool:
        """Whether rows are eliminated before some of their variables, and so need a larger diagonal."""

    @property
    def exact_in_x(self) -> bool:
        """Whether the first equation holds to rounding whatever the conditioning."""

    @property
    def operations(self) -> float:
        """The cost of `factorise`, in floating-point operations at the rate of BLAS."""

    @property
    def costs(self) -> tuple[float, float]:
        """For comparing cuts: an iteration's factorisation with its overheads, and its solves beyond vector work."""

    @property
    def work_bytes(self) -> int:
        """Memory that `factorise` needs beyond vectors."""

    def factorise(self, part: Partition, d: np.ndarray, row_diagonal: np.ndarray, target: Target | None) -> np.ndarray:
        """The factor. `target` is None if the system was planned without a border."""

    def solve(self, part: Partition, factor: np.ndarray, d: np.ndarray, rx: np.ndarray, ry: np.ndarray) -> None:
        """Overwrite rx with dx, and ry with dy."""


def border_of(part: Partition, root_columns: int) -> np.ndarray:
    """The coupling matrix's indices that the partition touches."""
    return np.r_[part.shared_columns, part.coupling_rows + root_columns].astype(np.int32)


def root_entries(root: Partition, H: sp.csr_array | None) -> sp.coo_array:
    """What the root itself has below the diagonal of the coupling matrix, with the Hessian H."""
    n, size, E = root.n, root.n + root.p, root.E
    rows, columns, data = np.repeat(np.arange(n, size, dtype=np.int32), np.diff(E.indptr)), E.indices, E.data
    if H is not None:
        below = sp.tril(H, -1, format="coo")
        rows, columns, data = np.r_[below.row, rows], np.r_[below.col, columns], np.r_[-below.data, data]
    return sp.coo_array((data, (rows, columns)), shape=(size, size))


def off_diagonal(H: sp.csr_array | None) -> sp.csr_array | None:
    if H is None:
        return None
    rows = np.repeat(np.arange(H.shape[0], dtype=np.int32), np.diff(H.indptr))
    off = rows != H.indices
    if not off.any():
        return None
    indptr = H.indptr - np.r_[0, np.cumsum(np.bincount(rows[~off], minlength=H.shape[0]))]
    return compressed(sp.csr_array, H.data[off], H.indices[off], indptr, H.shape)


def plan_system(part: Partition, H: sp.csr_array | None, root_columns: int, bordered: bool = True) -> BlockSystem:
    """Do the symbolic work for the Hessian H, of which only the entries off the diagonal are used."""
    border = border_of(part, root_columns) if bordered else np.zeros(0, np.int32)
    if isinstance(part, slacks.Slacked):
        return slacks.plan(part, off_diagonal(H), border, part.shared_columns.size)
    if H is not None and (system := dense_blocks.plan(part, H, border)):
        return system
    H, offset, dense = off_diagonal(H), part.shared_columns.size, isinstance(part.A, np.ndarray)
    if H is not None or np.bincount(part.E.indices).max(initial=0) > 1 or (dense and part.T is not None):
        return general.plan(part, H, border, offset)
    operations = part.n * border.size**2.0 if dense else 30.0 * float(np.sum(np.diff(part.A.indptr) ** 2.0))
    jumps = 1 + np.flatnonzero(np.diff(part.E.indices) != 1)
    return SingleRow(border, offset, part.T is not None, operations, bool(np.isin(jumps, part.E.indptr).all()))


def coupling_pattern(part: Partition, places: np.ndarray, size: int) -> sp.csc_array:
    """The lower triangle of the entries that the partition may add to a matrix that has its border at `places`."""
    count, column_piece, row_piece = label_pieces(slacks.newton_form(part))
    A = sp.coo_array(np.ones(part.A.shape) if isinstance(part.A, np.ndarray) else part.A)
    pieces, nodes = column_piece[A.col], places[part.shared_columns.size + A.row]
    if part.T is not None:
        T = part.T.tocoo()
        pieces, nodes = np.r_[pieces, row_piece[T.row]], np.r_[nodes, places[T.col]]
    touches = sp.csr_array((np.ones(nodes.size, bool), (pieces, nodes)), shape=(max(count, 1), size))
    return narrow(sp.tril(touches.T @ touches, format="csc"))
