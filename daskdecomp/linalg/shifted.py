"""Sparse factors that solve with A'A + shift I. They are of [shift I, A'; A, -I], so a long row of A fills nothing."""

import numpy as np
import scipy.sparse as sp

from daskdecomp.linalg import substitution, supernodal
from daskdecomp.linalg.schur import collecting
from daskdecomp.linalg.symbolic import by_degree, with_rows
from daskdecomp.model.arrays import narrow
from daskdecomp.model.partition import zeros


class Ordered:
    """A fill-reducing order, which tells the size of a factor before anything of that size is made."""

    def __init__(self, A: sp.csr_array) -> None:
        (m, self.n), size = A.shape, sum(A.shape)
        self.matrix = narrow(sp.block_array([[None, A.T], [A, None]], format="csr"))
        self.graph = self.matrix, zeros(sp.csr_array, 0, size), np.repeat([1, -1], [self.n, m])
        self.tree = tree = by_degree(*self.graph, np.zeros(size, np.int32))
        self.factor_entries = int(tree.widths @ (tree.widths + tree.heights))
        self.pattern_bytes = 4 * int(tree.heights.sum()) + 12 * A.nnz + 44 * size


class Shifted:
    """The symbolic work. It and the factors are plain arrays, which can be spilled."""

    def __init__(self, ordered: Ordered) -> None:
        self._n, self._plan = ordered.n, with_rows(*ordered.graph, ordered.tree)
        order = self._plan.order
        lower = narrow(sp.tril(ordered.matrix[order][:, order], format="csc"))
        self._entries = supernodal.explicit(lower.indptr, lower.indices, lower.data)

    def factorise(self, shift: float) -> np.ndarray:
        diagonal = np.where(np.arange(self._plan.order.size) < self._n, shift, -1.0)
        magnitude = np.abs(diagonal[self._plan.order])
        with collecting(None, np.zeros(0, np.int32)) as nowhere:
            return supernodal.factorise(self._plan, self._entries, diagonal, np.zeros(0), magnitude, nowhere)

    def solve(self, L: np.ndarray, r: np.ndarray) -> np.ndarray:
        whole = np.zeros(self._plan.order.size)
        whole[: self._n] = r
        substitution.solve_explicit(self._plan, L, whole)
        return whole[: self._n]
