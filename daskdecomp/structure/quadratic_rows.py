"""A file's convex quadratic rows, as cones.

The row a'x + |L x|^2 <= b stays in its place as a'x + sum s_k <= b, so its dual is the file's. There is an s_k for each
piece that it reaches, with |L_k x| <= v_k and v_k^2 <= s_k. The latter is a power cone, in which each entry is judged
by its own size: one second-order cone would hide a small s_k, or a large one, in a difference.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.errors import InputError
from daskdecomp.model.arrays import narrow
from daskdecomp.model.cones import POWER, SECOND_ORDER, consecutive, joined
from daskdecomp.model.convexity import first_nonconvex
from daskdecomp.model.flat import FlatModel, Premises, QuadraticRows, Structure
from daskdecomp.model.square_roots import square_root
from daskdecomp.structure.detection import detect
from daskdecomp.structure.growth import Growth, pieces_under


class Squares(NamedTuple):
    """Row `owners[k]` holds the square of `L[k] @ x`, times its sign: 1 if it has an upper bound, else -1.

    A row that is `conic` says |L x| <= -a'x, in place of its squares. Its a is in `linear`.
    """

    L: sp.csr_array
    owners: np.ndarray
    signs: np.ndarray
    conic: np.ndarray
    linear: sp.coo_array


def factorised(model: FlatModel, rows: QuadraticRows) -> Squares:
    """Refuses a row that is not convex. Each variable of each row is a node, so that one matrix holds all rows."""
    (p, n), names = model.A.shape, model.row_names or range(model.A.shape[0])
    signs = np.isfinite(model.row_upper) - 1.0 * np.isfinite(model.row_lower)
    if (both := np.isfinite(model.row_upper[rows.row]) & (signs[rows.row] == 0) & (rows.value != 0)).any():
        raise InputError(f"the quadratic row {names[rows.row[both.argmax()]]} has two sides, so it is not convex")
    row, i, j, value = (field[signs[rows.row] * rows.value != 0] for field in rows)
    keys, nodes = np.unique(np.r_[row, row].astype(np.int64) * n + np.r_[i, j], return_inverse=True)
    G = narrow(sp.csr_array((signs[row] * value, tuple(nodes.reshape(2, -1))), (keys.size,) * 2))
    owner, column = np.divmod(keys, n)

    head, partner, weight = _heads(model, G, owner, column)
    rest = np.setdiff1d(np.arange(keys.size), head)
    if (culprit := first_nonconvex(G := narrow(G[rest][:, rest]))) >= 0:
        variable = (model.column_names or range(n))[column[rest[culprit]]]
        raise InputError(f"the quadratic row {names[owner[rest[culprit]]]} is not convex, near variable {variable}")
    curved = np.flatnonzero(G.diagonal())  # the other entries are rounding
    rest, root, pair = rest[curved], square_root(G[curved][:, curved]), head < partner
    L = sp.csr_array((root.data, column[rest[root.indices]], root.indptr), (root.shape[0], n))
    places = np.tile(np.arange(pair.sum()), 2), column[np.r_[head[pair], partner[pair]]]
    differences = sp.csr_array((np.r_[weight[pair], -weight[pair]], places), (pair.sum(), n))
    return Squares(
        narrow(sp.vstack([L, differences], format="csr").sorted_indices()),
        np.r_[owner[rest[root.indices[root.indptr[:-1]]]], owner[head[pair]]],
        signs,
        np.bincount(owner[head], minlength=p) > 0,
        sp.coo_array((-weight * signs[owner[head]], (owner[head], column[head])), (p, n)),
    )


def _heads(model: FlatModel, G: sp.csr_array, owner: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, ...]:
    """Files state cones as |L x|^2 <= k t^2 or <= k t u, with t, u >= 0. Their nodes, partners and weights."""
    alone = np.diff(G.indptr) == 1
    partner, value = G.indices[G.indptr[:-1]], G.data[G.indptr[:-1]]
    side = np.where(np.isfinite(model.row_upper), model.row_upper, model.row_lower)
    bare = (np.diff(model.A.indptr) == 0) & (side == 0)
    usable = alone & (value < 0) & (model.lower[column] >= 0) & bare[owner]
    usable &= usable[partner]
    squared = partner == np.arange(partner.size)
    head = np.flatnonzero(usable & (np.bincount(owner, usable * (1.0 + squared))[owner] == 2))
    return head, partner[head], np.sqrt(-value[head] / (2 - squared[head]))


def as_cones(model: FlatModel, structure: Structure | None, cores: int) -> tuple[FlatModel, Structure]:
    """The model with cones on hidden rows, and its structure, which is detected unless it is given."""
    model = replace(model, A=narrow(sp.csr_array(model.A)))
    assert model.quadratic_rows is not None
    squares = factorised(model, model.quadratic_rows)
    pattern, (p, n) = _stand_in(model, squares), model.A.shape
    if structure is None:
        structure = detect(pattern, cores).cuts[0].structure
    piece = pieces_under(pattern, structure)[0][squares.L.indices[squares.L.indptr[:-1]]]
    keys = squares.owners * n + np.where(squares.conic[squares.owners], 0, piece)
    keys, group, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    owners, grown = keys // n, Growth(model)

    norms, rows = grown.columns(keys.size), grown.rows(group.size + keys.size)
    heads, tails = rows[np.cumsum(sizes + 1) - sizes - 1], np.empty(group.size, np.int64)
    tails[np.argsort(group, kind="stable")] = np.setdiff1d(rows, heads, assume_unique=True)
    entries, conic = squares.L.tocoo(), squares.conic[owners]
    grown.add(heads, norms, 1.0)
    grown.add(tails[entries.row], entries.col, entries.data)
    grown.add(squares.linear.row, squares.linear.col, squares.linear.data)
    grown.add(owners[conic], norms[conic], squares.signs[owners[conic]])

    owners, norms = owners[~conic], norms[~conic]
    shares, triples = grown.columns(owners.size), grown.rows(3 * owners.size).reshape(-1, 3)
    unit = _units(model, owners)
    grown.add(owners, shares, squares.signs[owners] * unit)
    grown.add(triples[:, 0], shares, 1.0)
    grown.add(triples[:, 2], norms, 1.0)
    # Answers and stores list hidden rows and columns in pairs, so the other rows each get a column that is fixed at 0.
    unpaired = np.r_[tails, triples[:, 1:].ravel()]
    grown.add(unpaired, idle := grown.columns(unpaired.size), 1.0)
    whole = grown.model()
    whole.lower[idle], whole.upper[idle], whole.row_lower[triples[:, 1]] = 0.0, 0.0, -unit
    tables = consecutive(SECOND_ORDER, sizes + 1), consecutive(POWER, np.full(owners.size, 3), 0.5)
    whole = replace(whole, cones=joined(tables, [p, p + rows.size]), quadratic_rows=None, hidden=grown.p - p)
    return replace(whole, premises=_premises(model.quadratic_rows, squares)), structure


def _premises(entries: QuadraticRows, squares: Squares) -> Premises:
    rows = np.unique(entries.row[entries.value != 0])
    found = rows, squares.signs[rows], np.flatnonzero(squares.conic), np.unique(squares.linear.col)
    return Premises(*(vector.astype(np.int64) for vector in found))


def _units(model: FlatModel, owners: np.ndarray) -> np.ndarray:
    """A guess at each |L_k x|, from its row's bound and entries. With it the power cone's entries are of one size."""
    side = np.abs(np.where(np.isfinite(model.row_upper), model.row_upper, model.row_lower))[owners]
    guess = np.maximum(side / np.bincount(owners)[owners], abs(model.A[owners]).max(axis=1).toarray().ravel())
    return np.sqrt(np.where(guess > 0, guess, 1.0))


def _stand_in(model: FlatModel, squares: Squares) -> FlatModel:
    """A quadratic program of the same pattern: rows hold their squares' variables, and Q ties those of each square."""
    (p, n), entries = model.A.shape, squares.L.tocoo()
    ones, leaders = np.ones(entries.nnz), squares.L.indices[squares.L.indptr[entries.row]]
    within = sp.csr_array((ones, (squares.owners[entries.row], entries.col)), (p, n))
    ties = sp.csr_array((ones, (leaders, entries.col)), (n, n))
    Q = ties + ties.T + sp.diags_array(np.bincount(np.r_[entries.col, squares.linear.col], minlength=n) * 1.0)
    Q = narrow(sp.csr_array(Q if model.Q is None else Q + abs(model.Q)))
    return replace(model, A=narrow(abs(model.A) + within + abs(squares.linear.tocsr())), Q=Q, quadratic_rows=None)
