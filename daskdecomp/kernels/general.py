"""The block system of any structure.

A simple variable, with a diagonal Hessian and a short column, is eliminated in closed form. The other
variables and the rows are the nodes of a supernodal factorisation, which takes a small dense block as
one supernode and a large sparse one as a tree of them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.jit import kernel
from daskdecomp.kernels.products import multiply
from daskdecomp.linalg import substitution, supernodal
from daskdecomp.linalg.elimination import Matrices, choose
from daskdecomp.linalg.schur import Target, add_columns, collecting
from daskdecomp.linalg.supernodal import Entries
from daskdecomp.linalg.symbolic import SOLVED, Symbolic, with_rows
from daskdecomp.model.arrays import narrow
from daskdecomp.model.partition import Partition, compressed, zeros
from daskdecomp.runtime.threads import side_by_side


@dataclass(frozen=True)
class General:
    """Its factor is the values of L. See `daskdecomp.kernels.systems.BlockSystem`."""

    border: np.ndarray
    offset: int
    exposed: bool
    operations: float
    costs: tuple[float, float]
    work_bytes: int
    symbolic: Symbolic
    entries: Entries
    kept: np.ndarray
    """The variables that are nodes. Nodes are these, then the rows."""
    sparse_coupling: Any
    """A in CSC form, if the partition holds it dense."""
    kept_columns: sp.csr_array | None
    """Those of E, as rows; None if no variable is kept, or so many that a product with all of E costs little more."""

    @property
    def exact_in_x(self) -> bool:
        return self.kept.size == 0

    def factorise(self, part: Partition, d: np.ndarray, row_diagonal: np.ndarray, target: Target | None) -> np.ndarray:
        nodes, diagonal = self.symbolic.order.size, row_diagonal
        if self.kept.size:
            diagonal = np.concatenate([-1 / np.maximum(d[self.kept], 1e-150), row_diagonal])
        magnitude = np.zeros(nodes + self.border.size)
        with collecting(target, self.border) as out:
            L = supernodal.factorise(self.symbolic, self.entries, diagonal, d, magnitude, out)
            if target is not None and self.border.size:
                if self.kept.size:
                    d = d.copy()
                    d[self.kept] = 0
                A = part.A if self.sparse_coupling is None else self.sparse_coupling
                add_columns(out, A.indptr, A.indices, A.data, self.offset, d, magnitude[nodes:])
                target.magnitude[self.border] += magnitude[nodes:]
        return L

    def solve(self, part: Partition, factor: np.ndarray, d: np.ndarray, rx: np.ndarray, ry: np.ndarray) -> None:
        substitution.solve(self.symbolic, self.entries, self.kept, factor, d, rx, ry)

    @property
    def keeps_border(self) -> bool:
        """Whether the factor has the border's rows, so that a solve can be split into `forward` and `backward`."""
        return self.border.size > 0 and self.symbolic.tree_size == 0

    def forward(
        self, part: Partition, factor: np.ndarray, d: np.ndarray, rx: np.ndarray, ry: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The half that `backward` needs, which is linear in rx and ry; and T'dy and A dx of their solution."""
        half, effect = substitution.forward(self.symbolic, self.entries, self.kept, factor, d, rx, ry)
        if part.coupling_rows.size:
            rx *= d
            rx[self.kept] = 0
            multiply(part.A, rx, effect[self.offset :])
        return half, effect

    def backward(
        self,
        part: Partition,
        factor: np.ndarray,
        d: np.ndarray,
        half: np.ndarray,
        border: np.ndarray,
        rx: np.ndarray,
        ry: np.ndarray,
    ) -> None:
        """As `solve`, given the border's step. rx must have that step's share, and `half` must not."""
        substitution.backward(self.symbolic, self.entries, self.kept, factor, d, rx, ry, np.concatenate([half, border]))


def plan(part: Partition, off_diagonal: sp.csr_array | None, border: np.ndarray, offset: int) -> General:
    """Order and analyse the system. With an empty `border`, A and T are left out of the factorisation."""
    n, p, width = part.n, part.p, border.size
    A = narrow(sp.csc_array(part.A)) if isinstance(part.A, np.ndarray) and width else None
    coupling = zeros(sp.csc_array, 0, n) if width == 0 else part.A if A is None else A
    coupling = compressed(sp.csc_array, coupling.data, coupling.indices + np.int32(offset), coupling.indptr, (width, n))
    T = zeros(sp.csr_array, p, 0) if part.T is None or width == 0 else part.T
    T = compressed(sp.csr_array, T.data, T.indices, T.indptr, (p, width))
    graph, tree, exposed = choose(Matrices(part.E, off_diagonal, coupling, T))
    jobs = (
        lambda: with_rows(graph.pattern, graph.reach, graph.sign, tree),
        lambda: _entries(tree.order, graph.inner, graph.outer, graph.F, coupling),
        lambda: narrow(part.E[:, graph.kept].T.tocsr()) if 0 < 2 * graph.kept.size < n else None,
    )
    symbolic, entries, columns = side_by_side(jobs, graph.pattern.nnz)
    passing = symbolic.tree_size + int(symbolic.schedule.fronts.value_start[-1])
    work = 8 * (passing + 2 * symbolic.factor_size) + 12 * (entries.nodes.size + entries.data.size)
    operations = symbolic.operations + graph.assembly
    costs = (
        graph.assembly + float(tree.factorising.sum()),
        SOLVED * float(tree.widths @ (tree.widths + symbolic.pattern.inner)),
    )
    return General(border, offset, exposed, operations, costs, work, symbolic, entries, graph.kept, A, columns)


def _entries(order: np.ndarray, inner: Any, outer: Any, F: Any, coupling: Any) -> Entries:
    place = np.empty(order.size, np.int32)
    place[order] = np.arange(order.size)
    used = np.bincount(F.indices, minlength=F.shape[1])
    ends = np.cumsum(used + (used > 0) * np.diff(coupling.indptr))
    stored, explicit = int(ends[-1]) if ends.size else 0, inner.nnz // 2 + outer.nnz

    def ints(size: int) -> np.ndarray:
        return np.zeros(size, np.int32)

    entries = Entries(
        *(ints(order.size + 1), ints(explicit), np.zeros(explicit)),
        *(ints(order.size + 1), ints(F.nnz), ints(F.nnz)),
        *(np.r_[0, ends[:-1]].astype(np.int32), ints(stored), np.zeros(stored)),
    )
    _arrange(entries, order, place, *((m.indptr, m.indices, m.data) for m in (inner, outer, F, coupling)), used)
    return entries


@kernel
def _arrange(
    out: Entries, order: np.ndarray, place: np.ndarray, inner: tuple, outer: tuple, F: tuple, A: tuple, used: np.ndarray
) -> None:
    """Fill `out`, whose `end` comes in as each column's start."""
    count = via = 0
    for i in range(order.size):
        node = order[i]
        for k in range(inner[0][node], inner[0][node + 1]):
            if place[inner[1][k]] > i:
                out.indices[count], out.data[count] = place[inner[1][k]], inner[2][k]
                count += 1
        for k in range(outer[0][node], outer[0][node + 1]):
            out.indices[count], out.data[count] = order.size + outer[1][k], outer[2][k]
            count += 1
        for k in range(F[0][node], F[0][node + 1]):
            j = F[1][k]
            out.via_column[via], out.via_entry[via] = j, out.end[j]
            out.nodes[out.end[j]], out.factors[out.end[j]] = i, F[2][k]
            out.end[j] += 1
            via += 1
        out.indptr[i + 1], out.via_start[i + 1] = count, via
    for j in range(used.size):
        for k in range(A[0][j], A[0][j + 1] if used[j] else 0):
            out.nodes[out.end[j]], out.factors[out.end[j]] = order.size + A[1][k], A[2][k]
            out.end[j] += 1
