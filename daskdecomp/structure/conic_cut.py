"""Cutting a flat model with cones, so that each cone lies in one piece.

The cut is sought on a quadratic program of the same pattern. Then the model is rewritten to fit it. An entry of a cone
that reaches into other pieces becomes a new variable, which a coupling row defines. A long second-order cone |v| <= t
whose entries lie in many pieces becomes a cone |v_k|^2 <= s_k t in each, with t shared and the row sum s_k <= t.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.model.arrays import narrow
from daskdecomp.model.cones import SECOND_ORDER, Cones, consecutive, joined
from daskdecomp.model.flat import FlatModel, Structure
from daskdecomp.model.pieces import components
from daskdecomp.structure.detection import detect

# A cone of more entries may be cut. Each part costs two rows more, so shorter ones gain nothing.
_LONG = 40
# Parts of a cone take in neighbouring pieces up to this many columns, since few large cones need fewer iterations than
# many small ones. That fills the coupling matrix, so it is done only up to this many links.
_MERGED_COLUMNS, _DENSE_LINKS = 4096, 1000


class Recut(NamedTuple):
    """The rewritten model begins with the original's columns. Each original row has the same dual in both."""

    model: FlatModel
    structure: Structure
    rows: np.ndarray
    """Where the original rows are."""

    def with_vectors(self, original: FlatModel) -> FlatModel:
        """The rewritten model for an original with the same matrices and cones."""
        model, n = self.model, original.c.size
        columns = {name: np.r_[getattr(original, name), getattr(model, name)[n:]] for name in ("c", "lower", "upper")}
        lower, upper = model.row_lower.copy(), model.row_upper.copy()
        assert original.cones is not None
        linked = (own := self.rows[original.cones.rows])[np.isfinite(upper[own])]
        lower[self.rows], upper[self.rows] = original.row_lower, original.row_upper
        upper[linked] = lower[linked]
        return replace(model, row_lower=lower, row_upper=upper, offset=original.offset, **columns)


class _Growth:
    """New free columns and new rows, which have the lower bound 0 and no upper one."""

    def __init__(self, A: sp.csr_array) -> None:
        self.p, self.n = A.shape
        entries = A.tocoo()
        self._entries = [(entries.data, entries.row, entries.col)]

    def columns(self, count: int) -> np.ndarray:
        self.n += count
        return np.arange(self.n - count, self.n)

    def rows(self, count: int) -> np.ndarray:
        self.p += count
        return np.arange(self.p - count, self.p)

    def add(self, rows: np.ndarray, columns: np.ndarray, value: float) -> None:
        self._entries.append(tuple(np.broadcast_arrays(float(value), rows, columns)))

    def matrix(self, place: np.ndarray) -> sp.csr_array:
        data, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        return narrow(sp.csr_array((data, (place[rows], columns)), (self.p, self.n)))


def cut_cones(model: FlatModel, cores: int, partition_bytes: float | None = None) -> Recut:
    """`model` is checked, and its A is sparse."""
    (p, n), cones = model.A.shape, model.cones
    assert cones is not None
    pattern = _stand_in(model, cones)
    found = detect(pattern, cores, partition_bytes).fastest(cores).structure
    entries, shared = cones.rows, found.shared_columns[found.shared_columns < n]
    home, straying = _homes(pattern, Structure(found.coupling_rows, shared), entries, n)
    coupling = [np.setdiff1d(found.coupling_rows[found.coupling_rows < p], entries), entries[straying]]

    grown, members, starts = _Growth(model.A), entries.copy(), cones.starts
    members[straying] = _linked(grown, entries[straying])
    is_head = np.bincount(starts, minlength=entries.size) > 0
    lowest = np.minimum.reduceat(np.where(is_head | (home < 0), n + p, home), starts)
    spans = lowest < np.maximum.reduceat(np.where(is_head, -1, home), starts)
    kept = cones.chosen(~spans)
    tables, listed = [kept._replace(first=kept.starts)], [members[np.repeat(~spans, cones.size)]]
    equations = [entries[straying]]
    for k in np.flatnonzero(spans):
        own, t, total = slice(starts[k], starts[k] + cones.size[k]), grown.columns(1), grown.rows(1)
        head = members[own][:1]
        grown.add(head, t, -1.0)
        sizes, rows = _parts(grown, members[own][1:], home[own][1:], t, total)
        tables.append(consecutive(SECOND_ORDER, sizes))  # type: ignore[arg-type]
        shared, listed, equations, coupling = np.r_[shared, t], [*listed, rows], [*equations, head], [*coupling, head, total]
    # A head that lies in another piece than the rest of its cone would join the two, which is harmless.

    last = np.concatenate(listed)
    order = np.r_[np.setdiff1d(np.arange(grown.p), last, assume_unique=True), last]
    place, more = np.argsort(order), grown.n - n
    lower, upper = np.r_[model.row_lower, np.zeros(grown.p - p)], np.r_[model.row_upper, np.full(grown.p - p, np.inf)]
    upper[np.concatenate(equations)] = lower[np.concatenate(equations)]
    rewritten = replace(
        model,
        c=np.r_[model.c, np.zeros(more)],
        A=grown.matrix(place),
        row_lower=lower[order],
        row_upper=upper[order],
        lower=np.r_[model.lower, np.full(more, -np.inf)],
        upper=np.r_[model.upper, np.full(more, np.inf)],
        Q=None if model.Q is None else narrow(sp.block_diag([model.Q, sp.csr_array((more, more))], format="csr")),
        cones=joined(tables, np.cumsum([grown.p - last.size, *(rows.size for rows in listed)])),
    )
    return Recut(rewritten, Structure(np.unique(place[np.concatenate(coupling)]), shared), place[:p])


def _stand_in(model: FlatModel, cones: Cones) -> FlatModel:
    """Each entry of a cone has a slack. Q ties those of a short cone, and a row, which may be cut, those of a long one."""
    (p, n), rows, long = model.A.shape, cones.rows, cones.size > _LONG
    count, ties, slack = rows.size, int(long.sum()), np.arange(rows.size)
    chained = np.repeat(~long, cones.size)
    tied = sp.csr_array((np.ones(count - chained.sum()), slack[~chained], np.r_[0, np.cumsum(cones.size[long])]), (ties, count))
    chained[cones.starts] = False
    chain = sp.csr_array((np.ones(chained.sum()), (slack[chained], slack[chained] - 1)), (count, count))
    own = sp.csr_array((-np.ones(count), (rows, slack)), (p, count))
    upper = np.r_[model.row_upper, np.ones(ties)]
    upper[rows] = model.row_lower[rows]
    curvature = sp.csr_array((n, n)) if model.Q is None else model.Q
    return FlatModel(
        np.r_[model.c, np.zeros(count)],
        narrow(sp.block_array([[model.A, own], [sp.csr_array((ties, n)), tied]], format="csr")),
        np.r_[model.row_lower, np.full(ties, -np.inf)],
        upper,
        np.r_[model.lower, np.full(count, -np.inf)],
        np.r_[model.upper, np.full(count, np.inf)],
        narrow(sp.block_diag([curvature, 2 * sp.eye_array(count) + chain + chain.T], format="csr")),
        maximize=model.maximize,
    )


def _homes(pattern: FlatModel, cut: Structure, entries: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of a cone, its group of pieces, or -1 if none holds it; and whether it reaches into another."""
    own, local = np.ones(pattern.c.size), np.ones(pattern.A.shape[0], bool)
    own[cut.shared_columns], local[cut.coupling_rows] = 0, False
    A = narrow(pattern.A @ sp.diags_array(own, format="csr"))
    A.eliminate_zeros()
    count, piece = components(own.size, narrow(A[local]), pattern.Q)
    reached = A[entries][:, :n].tocoo()
    straying = np.bincount(reached.row, piece[reached.col] != piece[n + reached.row], entries.size) > 0
    sizes = np.bincount(piece[:n], minlength=count)
    group = (np.cumsum(sizes) - sizes) // _MERGED_COLUMNS if cut.size <= _DENSE_LINKS else np.arange(count)
    return np.where(sizes > 0, group, -1)[piece[n:]], straying


def _linked(grown: _Growth, rows: np.ndarray) -> np.ndarray:
    """Have each of these rows define a new variable, and return the new rows that hold those alone."""
    columns, copies = grown.columns(rows.size), grown.rows(rows.size)
    grown.add(rows, columns, -1.0)
    grown.add(copies, columns, 1.0)
    return copies


def _parts(
    grown: _Growth, rows: np.ndarray, home: np.ndarray, t: np.ndarray, total: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sizes and the rows of the cones that replace a long one. Each takes t over the root of their number."""
    sizes = np.unique(home, return_counts=True)[1]
    count, root = sizes.size, np.sqrt(sizes.size)
    shares, sums, differences = grown.columns(count), grown.rows(count), grown.rows(count)
    for own, sign in ((sums, 0.5), (differences, -0.5)):
        grown.add(own, t, 0.5 / root)
        grown.add(own, shares, sign)
    grown.add(total, t, 1.0)
    grown.add(total, shares, -1 / root)
    firsts = np.repeat(np.cumsum(sizes) - sizes, 2)
    return sizes + 2, np.insert(rows[np.argsort(home, kind="stable")], firsts, np.c_[sums, differences].ravel())
