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
from daskdecomp.structure.growth import Growth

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


def cut_cones(model: FlatModel, cores: int) -> Recut:
    """`model` is checked, and its A is sparse."""
    (p, n), cones = model.A.shape, model.cones
    assert cones is not None
    pattern, entries, starts = _stand_in(model, cones), cones.rows, cones.starts
    found = detect(pattern, cores).fastest(cores).structure
    shared = found.shared_columns[found.shared_columns < n]
    home, straying = _homes(pattern, Structure(found.coupling_rows, shared), entries, n)
    is_head = np.bincount(starts, minlength=entries.size) > 0
    lowest = np.minimum.reduceat(np.where(is_head | (home < 0), n + p, home), starts)
    spans = lowest < np.maximum.reduceat(np.where(is_head, -1, home), starts)

    grown, members, kept = Growth(model), entries.copy(), cones.chosen(~spans)
    members[straying] = _linked(grown, entries[straying])
    heads, radii, totals = members[starts[spans]], grown.columns(spans.sum()), grown.rows(spans.sum())
    grown.add(heads, radii, -1.0)
    tables: list[Cones | None] = [kept._replace(first=kept.starts)]
    listed = [members[np.repeat(~spans, cones.size)]]
    for start, size, t, total in zip(starts[spans], cones.size[spans], radii, totals, strict=True):
        sizes, rows = _parts(grown, members[start + 1 : start + size], home[start + 1 : start + size], t, total)
        tables.append(consecutive(SECOND_ORDER, sizes))
        listed.append(rows)

    whole, equations, last = grown.model(), np.r_[entries[straying], heads], np.concatenate(listed)
    whole.row_upper[equations] = whole.row_lower[equations]
    order = np.r_[np.setdiff1d(np.arange(grown.p), last, assume_unique=True), last]
    rewritten = replace(
        whole,
        A=narrow(whole.A[order]),
        row_lower=whole.row_lower[order],
        row_upper=whole.row_upper[order],
        cones=joined(tables, np.cumsum([grown.p - last.size, *(rows.size for rows in listed)])),
    )
    coupling = np.r_[np.setdiff1d(found.coupling_rows[found.coupling_rows < p], entries), equations, totals]
    place = np.argsort(order)
    return Recut(rewritten, Structure(np.unique(place[coupling]), np.r_[shared, radii]), place[:p])


def _stand_in(model: FlatModel, cones: Cones) -> FlatModel:
    """Each entry of a cone has a slack. Q ties those of a short cone, and a row, which may be cut, those of a long one."""
    (p, n), rows, long = model.A.shape, cones.rows, cones.size > _LONG
    count, ties, slack = rows.size, int(long.sum()), np.arange(rows.size)
    chained = np.repeat(~long, cones.size)
    tied = sp.csr_array(
        (np.ones(count - chained.sum()), slack[~chained], np.r_[0, np.cumsum(cones.size[long])]), (ties, count)
    )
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


def pieces_under(model: FlatModel, cut: Structure) -> tuple[np.ndarray, sp.csr_array]:
    """The piece of each column, and A without the shared ones."""
    own, local = np.ones(model.c.size), np.ones(model.A.shape[0], bool)
    own[cut.shared_columns], local[cut.coupling_rows] = 0, False
    A = narrow(model.A @ sp.diags_array(own, format="csr"))
    A.eliminate_zeros()
    return components(own.size, narrow(A[local]), model.Q)[1], A


def _homes(pattern: FlatModel, cut: Structure, entries: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of a cone, its group of pieces, or -1 if none holds it; and whether it reaches into another."""
    piece, A = pieces_under(pattern, cut)
    reached = A[entries][:, :n].tocoo()
    straying = np.bincount(reached.row, piece[reached.col] != piece[n + reached.row], entries.size) > 0
    sizes = np.bincount(piece[:n], minlength=piece.max() + 1)
    group = (np.cumsum(sizes) - sizes) // _MERGED_COLUMNS if cut.size <= _DENSE_LINKS else np.arange(sizes.size)
    return np.where(sizes > 0, group, -1)[piece[n:]], straying


def _linked(grown: Growth, rows: np.ndarray) -> np.ndarray:
    """Have each of these rows define a new variable, and return the new rows that hold those alone."""
    columns, copies = grown.columns(rows.size), grown.rows(rows.size)
    grown.add(rows, columns, -1.0)
    grown.add(copies, columns, 1.0)
    return copies


def _parts(
    grown: Growth, rows: np.ndarray, home: np.ndarray, t: np.ndarray, total: np.ndarray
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
