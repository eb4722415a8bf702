"""From a Farkas certificate that spreads over many rows to one on a few.

The certificates of a system form a cone, and its extreme rays are the irreducible conflicts (Gleeson and Ryan,
1990). An interior method ends in the middle of the cone. So the rows with the largest weights are gathered on the
client, where a small linear program finds an extreme ray among them. More rows are taken while there is none.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.engine.answers import gather
from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.methods.base import Settings
from daskdecomp.methods.interior.method import InteriorPoint
from daskdecomp.model import assembly
from daskdecomp.model.catalog import InMemory
from daskdecomp.model.flat import UNCUT, FlatModel
from daskdecomp.model.matrices import checked_model
from daskdecomp.model.partition import Partition, Point

# The first try takes this many rows, and each later one this many times more than the last.
_FIRST_ROWS, _GROWTH = 64, 8
# Rows plus entries that the client gathers at most, and the bytes that each takes there during the solve.
_MOST_GATHERED, _BYTES_EACH = 500_000, 400
# Weights are ranked in bins of this many to a factor of 2, down to 2^-64.
_BINS_AN_OCTAVE = 8
_BINS = 64 * _BINS_AN_OCTAVE
_ITERATIONS, _ACCURACY = 60, 1e-12
# Weights below these shares of the largest are dropped in turn: they may be what the barrier left.
_NOISE = (1e-6, 1e-9)
# A column whose sum is this small beside its terms is meant to cancel.
_CANCELS = 1e-5
# Unequal prices for the rows' violations make the cheapest conflict unique.
_TIE_BREAK = 0.1


class _Piece(NamedTuple):
    """A partition's share of the gathered rows. Rows and columns are numbered through the root and all partitions."""

    rows: np.ndarray
    signs: np.ndarray
    sides: np.ndarray
    columns: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    entries: tuple[np.ndarray, np.ndarray, np.ndarray]


def candidates(engine: Engine, source: str, ray: Point, target: str) -> Iterator[Point]:
    """Put sparser rays than the one in the slot `source` into `target`, and yield the root's share. None is checked."""
    catalog = engine.catalog
    sizes = [(catalog.root.p, catalog.root.n), *((entry.summary.p, entry.summary.n) for entry in catalog.entries)]
    starts = np.cumsum([(0, 0), *sizes], axis=0)
    for last in _last_bins(engine, source, ray):
        pieces = engine.round("gather-conflict", _gather, source, ray, last, each=starts[1:-1].tolist())
        root = _piece(catalog.root, ray.y, ray.y, last, (0, 0), every_column=True)
        rows, signs, system = _system([root, *(piece for _, piece in sorted(pieces.get("pieces", {}).items()))])
        for weights in _extreme_ray(system, engine.scratch):
            places, y = rows[weights > 0], (signs * weights)[weights > 0]
            ends = np.searchsorted(places, starts[:, 0])
            own = [(places[a:b] - starts[k, 0], y[a:b]) for k, (a, b) in enumerate(itertools.pairwise(ends))]
            engine.round("spread-conflict", _place, target, each=own[1:])
            yield _ray(catalog.root, *own[0])


def _bins(y: np.ndarray) -> np.ndarray:
    """0 for the largest weights. Zeros are beyond the last bin."""
    rank = np.clip(-_BINS_AN_OCTAVE * np.log2(np.maximum(np.abs(y), 1e-300)), 0, _BINS - 1)
    return np.where(y == 0, _BINS, rank.astype(np.int64))


def _last_bins(engine: Engine, slot: str, ray: Point) -> list[int]:
    """For each try, the last bin whose rows it takes."""
    totals = engine.round("rank-conflict", _count, slot, ray)
    _count_rows(engine.catalog.root, ray.y, totals)
    rows, entries = np.cumsum(totals["counts"][:, :_BINS], axis=1)
    fitting = np.flatnonzero((rows > 1) & (rows + entries <= min(_MOST_GATHERED, engine.spare_bytes() / _BYTES_EACH)))
    found: list[int] = []
    while fitting.size:
        wanted = _GROWTH * rows[found[-1]] if found else _FIRST_ROWS
        found.append(int(fitting[min(np.searchsorted(rows[fitting], wanted), fitting.size - 1)]))
        fitting = fitting[rows[fitting] > rows[found[-1]]]
    return found


def _count_rows(data: Partition, y: np.ndarray, totals: Totals) -> None:
    counts, bins = totals.array("counts", (2, _BINS + 1)), _bins(y)
    lengths = np.diff(data.E.indptr) + (0 if data.T is None else np.diff(data.T.indptr))
    counts += [np.bincount(bins, minlength=_BINS + 1), np.bincount(bins, lengths, _BINS + 1)]


def _count(part: Part, totals: Totals, slot: str, root: Point) -> None:
    data, A = part.data, part.data.A
    _count_rows(data, part[slot].y, totals)
    lengths = np.bincount(A.indices, minlength=A.shape[0]) if sp.issparse(A) else np.full(A.shape[0], data.n)
    totals["counts"][1] += np.bincount(_bins(root.y[data.coupling_rows]), lengths, _BINS + 1)


def _gather(part: Part, totals: Totals, slot: str, root: Point, last: int) -> None:
    totals.collect("pieces", part.index, _piece(part.data, part[slot].y, root.y, last, part.given))


def _piece(
    data: Partition, y: np.ndarray, root_y: np.ndarray, last: int, start: tuple[int, int], every_column: bool = False
) -> _Piece:
    rows, coupling = np.flatnonzero(_bins(y) <= last), np.flatnonzero(_bins(root_y[data.coupling_rows]) <= last)
    E, A = sp.coo_array(data.E[rows]), sp.coo_array(data.A[coupling])
    entries = [
        (E.data, start[0] + rows[E.row], start[1] + E.col.astype(np.int64)),
        (A.data, data.coupling_rows[coupling][A.row], start[1] + A.col.astype(np.int64)),
    ]
    if data.T is not None:
        T = sp.coo_array(data.T[rows])
        entries.append((T.data, start[0] + rows[T.row], data.shared_columns[T.col]))
    columns = np.arange(data.n) if every_column else np.union1d(E.col, A.col).astype(np.int64)
    sides = np.where(y[rows] > 0, data.row_lower[rows], -data.row_upper[rows])
    values, at_row, at_column = map(np.concatenate, zip(*entries, strict=True))
    bounds = data.lower[columns], data.upper[columns]
    return _Piece(start[0] + rows, np.sign(y[rows]), sides, start[1] + columns, *bounds, (values, at_row, at_column))


def _system(pieces: list[_Piece]) -> tuple[np.ndarray, np.ndarray, FlatModel]:
    """The rows' numbers and signs, and the signed rows as A x >= b: each keeps the side that the ray uses."""
    rows, signs, sides, columns, lower, upper = map(np.concatenate, zip(*(piece[:-1] for piece in pieces), strict=True))
    values, at_row, at_column = map(np.concatenate, zip(*(piece.entries for piece in pieces), strict=True))
    i, (used, j) = np.searchsorted(rows, at_row), np.unique(np.searchsorted(columns, at_column), return_inverse=True)
    A = sp.csr_array((signs[i] * values, (i, j)), shape=(rows.size, used.size))
    return rows, signs, FlatModel(np.zeros(used.size), A, sides, np.full(rows.size, np.inf), lower[used], upper[used])


def _extreme_ray(system: FlatModel, scratch: str | None) -> Iterator[np.ndarray]:
    """The duals of: minimise t >= 0 with A x + t w >= b. That conflict has the most gain for its weight w'y."""
    norms = abs(system.A).sum(axis=1)
    norms[norms == 0] = 1.0
    A, w = sp.diags_array(1 / norms) @ system.A, 1 + _TIE_BREAK * np.random.default_rng(0).random(norms.size)
    relaxed = FlatModel(
        np.r_[system.c, 1.0],
        sp.hstack([A, sp.csr_array(w[:, None])], format="csr"),
        system.row_lower / norms,
        system.row_upper,
        np.r_[system.lower, 0.0],
        np.r_[system.upper, np.inf],
    )
    y = _row_duals(relaxed, scratch)
    if w @ y > 0.5:  # the sum is 1 where t is positive; less means that these rows can all hold
        for noise in _NOISE:
            yield _polished(A, np.where(y > noise * y.max(), y, 0.0)) / norms


def _row_duals(model: FlatModel, scratch: str | None) -> np.ndarray:
    catalog = assembly.from_flat(checked_model(model), UNCUT, assembly.Packer(InMemory))
    with Engine(catalog, None, scratch) as engine:
        engine.distribute()
        method = InteriorPoint(engine, Settings(tol=_ACCURACY))
        method.prepare()
        state, report = method.start(None)
        least, y = np.inf, np.zeros(catalog.n_rows)
        for _ in range(_ITERATIONS):
            if report.stalled or least <= _ACCURACY:
                break
            state, report = method.step(state)
            if report.quality.worst < least:
                least, y = report.quality.worst, gather(engine, "iterate", report.root, 1.0)["row_duals"].read()
    return y


def _polished(A: sp.csr_array, y: np.ndarray) -> np.ndarray:
    """The least relative change of the weights after which the columns that nearly cancel do so to rounding."""
    rows = np.flatnonzero(y)
    terms = sp.csr_array((sp.diags_array(y[rows]) @ A[rows]).T)
    pull, size = terms.sum(axis=1), abs(terms).sum(axis=1)
    columns = np.flatnonzero(np.abs(pull) < _CANCELS * size)
    if columns.size:
        from scipy.sparse.linalg import lsqr

        scaled = sp.diags_array(1 / size[columns]) @ terms[columns]
        y[rows] *= 1 - lsqr(scaled, pull[columns] / size[columns], atol=1e-12, btol=1e-12, iter_lim=500)[0]
    return y


def _ray(data: Partition, rows: np.ndarray, weights: np.ndarray) -> Point:
    y = np.zeros(data.p)
    y[rows] = weights
    return Point(np.zeros(data.n), y)


def _place(part: Part, totals: Totals, slot: str) -> None:
    part[slot] = _ray(part.data, *part.given)
