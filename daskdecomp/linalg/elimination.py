"""Choosing, by counted cost, which variables are nodes of a block's factor, and the order of the nodes.

A variable that is no node is eliminated first, in closed form: with none, the matrix is that of the normal equations.
Costs are those of one iteration, in floating-point operations at the rate of BLAS.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.linalg.metis import nested_dissection
from daskdecomp.linalg.symbolic import Tree, by_degree, elimination_tree
from daskdecomp.model.arrays import narrow
from daskdecomp.model.partition import compressed, zeros

# A column with more entries is a node in the augmented system; the normal equations take those up to the second length.
_LONG, _TOO_LONG = 40, 200
# What an iteration's vector work costs for each row or column, and for each entry; adding up a product of two entries.
_LINE, _ENTRY, _PRODUCT = 4000.0, 500.0, 30.0
# Rows that precede their variables need more regularisation and refinement, so such an order must save this factor.
_EXPOSURE = 1.5
# Dissecting takes about as long as this many operations for each edge, shared among the iterations that repay it.
_DISSECTING = 3000.0
# Dissection gains nothing on columns of the factor with up to this many entries.
_CHEAP = 9


class Matrices(NamedTuple):
    """A block: its rows, its Hessian off the diagonal, and their entries in the border (CSC and CSR)."""

    E: sp.csr_array
    H: sp.csr_array | None
    coupling: sp.csc_array
    T: sp.csr_array


class Graph(NamedTuple):
    """Nodes are the variables `kept`, then the rows.

    Node by node, `inner` is the explicit entries among nodes, `outer` those in the border, and F the other variables'
    columns. `pattern` and `reach` (by border node) are where the matrix has entries once these are eliminated.
    """

    kept: np.ndarray
    sign: np.ndarray
    inner: Any
    outer: Any
    F: Any
    pattern: Any
    reach: Any
    assembly: float


class Elimination(NamedTuple):
    graph: Graph
    tree: Tree
    exposed: bool
    """Whether some rows are eliminated before their variables."""

    @property
    def cost(self) -> float:
        return self.graph.assembly + float(self.tree.factorising.sum() + self.tree.solving.sum())


def vector_cost(lines: Any, entries: Any) -> Any:
    return _LINE * lines + _ENTRY * entries


def choose(block: Matrices) -> Elimination:
    """Each further candidate is ordered only if there is enough to gain."""
    p, n = block.E.shape
    lengths, vectors = np.bincount(block.E.indices, minlength=n), vector_cost(n + p, block.E.nnz)
    curved = np.zeros(n, bool) if block.H is None else np.diff(block.H.indptr) > 0
    long = _longer(block.E, lengths, _LONG)
    best, shared = None, bool(block.T.nnz)
    filling = _PRODUCT * float(np.sum(lengths[long] ** 2.0))
    if not (long.any() and (_longer(block.E, lengths, _TOO_LONG).any() or filling > vectors + 1e8)):
        graph = _graph(block, curved, lengths)
        best = Elimination(graph, by_degree(graph.pattern, graph.reach, graph.sign, graph.sign > 0), shared)
        if best.tree.factorising.sum() < vectors + 1e7:
            return best
    free = best
    if best is None or long.any() or (curved.any() and p):
        graph = _graph(block, curved | long, lengths)
        free = Elimination(graph, by_degree(graph.pattern, graph.reach, graph.sign, 0 * graph.sign), True)
    assert free is not None
    free = _dissected(free)
    if best is None or (free.cost + vectors) * (_EXPOSURE if free.exposed > best.exposed else 1) < best.cost + vectors:
        return free
    return best


def _dissected(found: Elimination) -> Elimination:
    graph = found.graph
    if found.tree.factorising.sum() < _DISSECTING * graph.pattern.nnz + 1e8:
        return found
    if (order := _dissect_rest(graph.pattern, found.tree)) is None:
        return found
    other = found._replace(tree=elimination_tree(graph.pattern, graph.reach, graph.sign, order))
    return min(found, other, key=lambda candidate: candidate.cost)


def _dissect_rest(pattern: Any, tree: Tree) -> np.ndarray | None:
    """The cheap subtrees of an order stay first, and METIS orders the graph that their elimination leaves."""
    from scipy.sparse.csgraph import connected_components

    costly = np.r_[tree.heights + tree.widths > _CHEAP, True]
    reached = np.flatnonzero(costly[:-1])
    while reached.size:
        reached = np.unique(tree.above[reached][~costly[tree.above[reached]]])
        costly[reached] = True
    later = np.repeat(costly[:-1], tree.widths)
    first, rest, ones = tree.order[~later], np.sort(tree.order[later]), _ones(pattern)
    if rest.size == 0:
        return None
    rows = ones[rest]
    graph = rows[:, rest]
    if first.size:
        pieces, piece = connected_components(ones[first][:, first], directed=False)
        members = sp.csr_array(
            (np.ones(first.size, np.float32), piece, np.arange(first.size + 1)), (first.size, pieces)
        )
        touched = rows[:, first] @ members
        graph = graph + touched @ touched.T
    return None if (order := nested_dissection(graph)) is None else np.r_[first, rest[order]]


def _longer(E: sp.csr_array, lengths: np.ndarray, limit: int) -> np.ndarray:
    """Columns that would fill the rows' matrix; none if there are so many that it is full anyway."""
    long = lengths > limit
    if long.any() and 2 * long.sum() > np.count_nonzero(_ones(E) @ long):
        long[:] = False
    return long


def _graph(block: Matrices, is_node: np.ndarray, lengths: np.ndarray) -> Graph:
    (p, n), coupling, kept = block.E.shape, block.coupling, np.flatnonzero(is_node).astype(np.int32)
    F, outer, inner = block.E, block.T, zeros(sp.csr_array, p, p)
    if kept.size:
        F = compressed(sp.csr_array, F.data * ~is_node[F.indices], F.indices.copy(), F.indptr.copy(), F.shape)
        F.eliminate_zeros()
        F = narrow(sp.vstack([zeros(sp.csr_array, kept.size, n), F], format="csr"))
        H = zeros(sp.csr_array, n, n) if block.H is None else block.H
        H, E = (H, block.E) if kept.size == n else (H[kept][:, kept], block.E[:, kept])
        inner = sp.block_array([[-H, E.T.tocsr()], [E, inner]], format="csr") if p else -H
        outer = sp.vstack([(coupling if kept.size == n else coupling[:, kept]).T, outer], format="csr")
    pattern, reach = inner, outer
    if F.nnz:
        ones = _ones(F)
        pattern, reach = _union(inner, ones @ ones.T), _union(outer, ones @ _ones(coupling).T)
    sign = np.r_[np.full(kept.size, -1), np.ones(p, int)]
    assembly = _PRODUCT * float(np.sum((lengths * ~is_node + np.diff(coupling.indptr)) ** 2.0))
    return Graph(kept, sign, narrow(inner), narrow(outer), F, narrow(pattern), narrow(reach.T.tocsr()), assembly)


def _ones(matrix: Any) -> Any:
    return compressed(type(matrix), np.ones(matrix.nnz, np.float32), matrix.indices, matrix.indptr, matrix.shape)


def _union(first: Any, second: Any) -> Any:
    return _ones(first) + second if first.nnz else second
