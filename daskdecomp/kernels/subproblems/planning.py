"""Choosing and setting up the solver of a partition's subproblems."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

from daskdecomp.kernels.products import squares
from daskdecomp.kernels.subproblems.compiled import FastGradient, Separable, columns_of
from daskdecomp.kernels.subproblems.form import Solver
from daskdecomp.kernels.subproblems.newton import Newton
from daskdecomp.kernels.subproblems.splitting import Splitting
from daskdecomp.kernels.systems import off_diagonal, plan_system
from daskdecomp.model.partition import Partition
from daskdecomp.model.pieces import label_pieces
from daskdecomp.model.terms import Elementwise, GroupL2, Proximal

# Bounds further apart than this many times a variable's typical size say nothing about its place.
_WIDE = 1e3
_DENSE_UP_TO = 1000


def row_norms(E: Any) -> np.ndarray:
    norms = np.sqrt(squares(E, np.ones(E.shape[1]), True))
    return np.where(norms > 0, norms, 1.0)


def softening(lower: np.ndarray, upper: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """The curvature that a barrier gains, about the point nearest to 0, where bounds do not confine a variable."""
    return np.where(upper - lower > _WIDE * extent, extent**-2.0, 0.0)


def piece_members(part: Partition) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each variable's piece; the variables piece by piece; and where each piece starts among them."""
    count, piece, _ = label_pieces(part)
    return piece, np.argsort(piece, kind="stable"), np.r_[0, np.cumsum(np.bincount(piece, minlength=count))]


def spectrum(matrix: Any) -> tuple[float, float]:
    """Bounds on the eigenvalues of a positive semidefinite matrix. They are its extreme ones unless it is large."""
    if sp.issparse(matrix) and matrix.shape[0] > _DENSE_UP_TO:
        least = np.min(2 * matrix.diagonal() - abs(matrix).sum(axis=1))
        start = np.random.default_rng(0).random(matrix.shape[0])
        return max(least, 0.0), 1.001 * eigsh(matrix, 1, v0=start, tol=1e-4)[0][0] if matrix.nnz else 0.0
    values = np.linalg.eigvalsh(matrix.toarray() if sp.issparse(matrix) else matrix)
    top = values.max(initial=0.0)
    return (values[0] if top > 0 and values[0] > 1e-12 * top else 0.0), top


def curvature_range(part: Partition) -> np.ndarray:
    """Two rows: for each variable, the least and the largest eigenvalue of its piece's Quadratic."""
    if part.Q is None:
        return np.zeros((2, part.n))
    found, (_, members, starts) = np.tile(part.Q.diagonal(), (2, 1)), piece_members(part)
    for k in np.flatnonzero(np.diff(starts) > 1):
        own = members[starts[k] : starts[k + 1]]
        found[:, own] = np.array(spectrum(part.Q[own][:, own]))[:, None]
    return found


def coupling_norms(part: Partition) -> np.ndarray:
    """For each variable, the squared spectral norm of its piece's coupling matrix."""
    found, (_, members, starts) = squares(part.A, np.ones(part.A.shape[0]), False), piece_members(part)
    for k in np.flatnonzero(np.diff(starts) > 1):
        own = members[starts[k] : starts[k + 1]]
        A = part.A[:, own]
        found[own] = spectrum(A.T @ A if own.size < A.shape[0] else A @ A.T)[1]
    return found


def plan_without_newton(part: Partition, extent: np.ndarray, proximal: bool, textbook: bool) -> Solver | None:
    """None if the structure calls for Newton steps. `proximal` promises strongly convex subproblems."""
    if not all(isinstance(placed.term, Elementwise) for placed in part.terms):
        return _splitting(part, extent)
    if off_diagonal(part.Q) is None and np.bincount(part.E.indices).max(initial=0) <= 1:
        return Separable(columns_of(part), _diagonal(part))
    if part.p or not proximal:
        return None
    piece, members, starts = piece_members(part)
    floor, ceiling = curvature_range(part) if textbook else (np.zeros(part.n), _scaled_ceiling(part, piece))
    return FastGradient(columns_of(part), members, starts, floor, ceiling, not textbook)


def plan_newton(part: Partition, model: Partition, extent: np.ndarray, reach: float, cost: float) -> Newton:
    """`model` is `part`, or `part` with further columns and rows."""
    lower, upper = np.r_[model.lower, model.row_lower], np.r_[model.upper, model.row_upper]
    extent = np.r_[extent, np.full(model.n - part.n, reach), reach * row_norms(model.E)]
    piece, system = np.concatenate(label_pieces(model)[1:]), plan_system(model, model.Q, 0, False)
    soft = softening(lower, upper, extent)
    return Newton(None if model is part else model, system, lower, upper, extent, soft, piece, _diagonal(model), cost)


def _diagonal(part: Partition) -> np.ndarray:
    return np.zeros(part.n) if part.Q is None else part.Q.diagonal()


def _scaled_ceiling(part: Partition, piece: np.ndarray) -> np.ndarray:
    """The least multiple of its diagonal that each piece's Quadratic stays under, by power iterations."""
    assert part.Q is not None
    diagonal, vector = _diagonal(part), np.random.default_rng(0).normal(size=part.n)
    scale, largest = np.where(diagonal > 0, diagonal**-0.5, 0.0), np.ones(part.n)
    for _ in range(30):
        vector = scale * (part.Q @ (scale * vector))
        largest = np.sqrt(np.bincount(piece, vector**2))[piece]
        vector /= np.maximum(largest, 1e-300)
    return 1.1 * np.maximum(largest, 1) * diagonal


def _splitting(part: Partition, extent: np.ndarray) -> Splitting:
    unit_rows = abs(sp.diags_array(1 / row_norms(part.E)) @ part.E)
    sums, load = unit_rows.sum(axis=1), unit_rows.sum(axis=0)
    for term, columns, _ in part.terms:
        load[columns] += isinstance(term, GroupL2 | Proximal)
    return Splitting(columns_of(part), 1 / (row_norms(part.E) ** 2 * np.maximum(sums, 1)), 1.05 * load, extent)
