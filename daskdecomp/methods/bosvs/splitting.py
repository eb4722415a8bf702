"""A site's problem in the paper's form: minimise sum f_i(x_i) + h_i(x_i) subject to sum A_i x_i = b.

Each of the user's Blocks is an ADMM block. Local rows join the coupling rows, and an inequality gets a
slack. The slacks and the auxiliary columns of `of=` make one more block. A subproblem is solvable if h is
linear or A'A is diagonal; where neither holds, h moves to a copy of the block that new rows tie to it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.engine.rounds import Engine
from daskdecomp.kernels import gram
from daskdecomp.kernels.maps import Map, Patch, as_index, fastest_layout, square_sums
from daskdecomp.methods.bosvs.blocks import Layout, Subproblem
from daskdecomp.methods.bosvs.exchange import Border
from daskdecomp.methods.bosvs.gathering import Gathered
from daskdecomp.methods.bosvs.smooth import SmoothPart
from daskdecomp.model.block import with_columns
from daskdecomp.model.operators import CouplingOperator, ImageOperator, MatrixFree, Operator, images, probe
from daskdecomp.model.partition import Partition, Placed, Point, auxiliary, compressed, take
from daskdecomp.model.terms import Proximal, Smooth

# Beyond this many, a sweep over the Blocks is slower than one solve with all of them.
_MOST_BLOCKS = 8


class _Link(NamedTuple):
    """An operator's rows `kept`, the others being zero, and where they are in the gathered problem."""

    term: Operator
    kept: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


class Setting(NamedTuple):
    """What the splittings of all sites share. `size` counts the coupling rows and shared variables."""

    textbook: bool
    size: int


class Recovery(NamedTuple):
    """The way back to the gathered problem, whose `rows` are the first of the sweep's, times `scales`."""

    n: int
    slacks: int
    rows: np.ndarray
    scales: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray
    """The rows and columns that stand for F x - f."""
    F: sp.csr_array
    f: np.ndarray
    cuts: tuple[np.ndarray, np.ndarray]


class Form(NamedTuple):
    """`stages` is the order of the sweep. The blocks of a stage share no row, so they act as one.

    The exchange belongs to the stage after the last that shares a row with it, which may have no other block.
    """

    stages: list[list[Subproblem]]
    blocks: list[Subproblem]
    b: np.ndarray
    border: Border
    recovery: Recovery

    def points(self, variables: Sequence[np.ndarray], multipliers: np.ndarray) -> list[Point]:
        """Those of the site's partitions and, last, of its root. A copy is preferred, being within the bounds."""
        back = self.recovery
        x, y = np.zeros(back.n + back.slacks), -back.scales
        for block, own in sorted(zip(self.blocks, variables, strict=True), key=lambda pair: not pair[0].A.copy):
            x[block.layout.columns] = own
        y[back.rows] *= multipliers[: back.rows.size]
        if back.f.size:
            x[back.residuals] = back.F @ x - back.f
            y[back.fitted] = -x[back.residuals]
        return list(map(Point, np.split(x[: back.n], back.cuts[0]), np.split(y, back.cuts[1])))


class Splitting:
    """Makes a site's `form`. `fits` grants bytes for Gram solves.

    The client gives its `engine`, and the `weights` that the other sites have on the shared variables.
    """

    def __init__(
        self,
        gathered: Gathered,
        setting: Setting,
        fits: Callable[[float], bool],
        engine: Engine | None = None,
        weights: np.ndarray | float = 0.0,
    ) -> None:
        self._gathered, self._textbook, self._fits, self._engine = gathered, setting.textbook, fits, engine
        whole = gathered.whole
        self._links = list(_links(whole, gathered.coupling))
        fitted, self._residuals = _least_squares(whole)
        scales = np.ones(whole.p) if self._textbook else _row_scales(whole, gathered.owners >= 0, self._links)
        self._scales = _with_tie_scales(scales, gathered, weights)
        used = np.diff(whole.E.indptr) > 0
        for link in self._links:
            used[link.rows] = True
        kept = np.ones(whole.p, bool)
        kept[fitted], kept[gathered.border] = False, used[gathered.border]
        self._rows = rows = np.flatnonzero(kept)

        self._loose = loose = np.flatnonzero(whole.row_lower < whole.row_upper)
        slacks = sp.csr_array((-np.ones(loose.size), (loose, np.arange(loose.size))), shape=(whole.p, loose.size))
        ranges = whole.row_lower[loose], whole.row_upper[loose]
        self._wide = with_columns(whole, np.zeros(loose.size), *ranges, slacks) if loose.size else whole
        self._F, self._f = self._wide.E[fitted], whole.row_lower[fitted]
        self._K = sp.csc_array(sp.diags_array(self._scales[rows]) @ self._wide.E[rows])
        # A partition's copies of the shared variables are kept in units that give their columns an even size.
        self._units = np.ones(self._wide.n)
        if engine is None and gathered.ties.size:
            self._units[gathered.shared] = self._scales[gathered.ties]
            self._K.data /= np.repeat(self._units, np.diff(self._K.indptr))
        self._height = rows.size
        blocks = [block for columns in self._column_sets() for block in self._blocks_of(columns)]
        b = np.zeros(self._height)
        b[: rows.size] = (self._scales * np.where(whole.row_lower < whole.row_upper, 0.0, whole.row_lower))[rows]
        border = self._border(kept[gathered.border], setting.size)
        stages = _stages(blocks, border.rows, self._height, reorder=not self._textbook)
        back = Recovery(
            whole.n, loose.size, rows, self._scales, fitted, self._residuals, self._F, self._f, gathered.cuts
        )
        self.form = Form(stages, [block for stage in stages for block in stage], b, border, back)

    def _border(self, used: np.ndarray, size: int) -> Border:
        rows = self._gathered.border[used]
        coupling, weights = rows.size - self._gathered.ties.size, self._scales[rows]
        weights[:coupling] = 1 / weights[:coupling]
        return Border(np.searchsorted(self._rows, rows), self._gathered.places[used], weights, coupling, size)

    def _column_sets(self) -> Iterator[np.ndarray]:
        """Beside the exchange, Blocks that follow one another would cost every site its over-relaxation."""
        owners = np.r_[self._gathered.owners, np.full(self._loose.size, -1)]
        owners[self._residuals] = -2
        labels = np.unique(owners[owners >= 0])
        plain = self._gathered.border.size and not any(isinstance(t.term, MatrixFree) for t in self._wide.terms)
        if labels.size > (1 if plain else _MOST_BLOCKS) and not self._textbook:
            yield np.flatnonzero(owners >= 0)
        else:
            yield from (np.flatnonzero(owners == label) for label in labels)
        if (owners == -1).any():
            yield np.flatnonzero(owners == -1)

    def _blocks_of(self, columns: np.ndarray) -> Iterator[Subproblem]:
        layout = self._layout(columns)
        plain = tuple(t for t in self._wide.terms if not isinstance(t.term, CouplingOperator | ImageOperator))
        part = take(replace(self._wide, terms=plain), columns, np.zeros(0, np.int64))
        squares = [t for t in part.terms if isinstance(t.term, MatrixFree)]
        functions = [t for t in part.terms if isinstance(t.term, Smooth)]
        terms = tuple(t for t in part.terms if not isinstance(t.term, MatrixFree | Smooth))
        uniform = [t.columns for t in terms if isinstance(t.term, Proximal)]
        Q = part.Q if part.Q is not None and part.Q.nnz else None
        separable = Q is not None and Q.nnz == np.count_nonzero(Q.diagonal()) and not uniform
        simple, Q = replace(part, Q=Q if separable else None, terms=terms), None if separable else Q
        bounded = np.isfinite(part.lower).any() or np.isfinite(part.upper).any()

        if layout.diagonal is not None and all(np.ptp(layout.diagonal[own]) == 0 for own in uniform):
            yield self._block(layout, simple, self._smooth(columns, Q, squares + functions))
        elif not terms and not bounded:
            smooth = self._smooth(columns, simple.Q if separable else Q, squares + functions)
            yield self._block(layout, replace(simple, Q=None), smooth)
        else:
            original, copy = self._copied(layout)
            free = replace(part, lower=np.full(part.n, -np.inf), upper=np.full(part.n, np.inf), Q=None, terms=())
            yield self._block(original, free, self._smooth(columns, Q, squares + ([] if bounded else functions)))
            # Smooth terms are called within the bounds only, and those are the copy's.
            smooth = SmoothPart(self._engine, None, None, np.zeros(0), functions) if bounded and functions else None
            yield self._block(copy, replace(simple, c=np.zeros(part.n)), smooth)

    def _layout(self, columns: np.ndarray) -> Layout:
        matrix = sp.csr_array(self._K[:, columns])
        links = [link for link in self._links if np.isin(link.columns[0], columns)]
        touched, linked = np.diff(matrix.indptr) > 0, [np.searchsorted(self._rows, link.rows) for link in links]
        for own in linked:
            touched[own] = True
        rows, places = np.flatnonzero(touched), np.cumsum(touched) - 1
        patches = [
            Patch(term, self._scales[own[0]], *map(as_index, (kept, places[at], np.searchsorted(columns, inputs))))
            for (term, kept, own, inputs), at in zip(links, linked, strict=True)
        ]
        indptr = np.r_[matrix.indptr[rows], matrix.nnz]  # the other rows are empty, so nothing need be copied
        A = Map(
            fastest_layout(compressed(sp.csr_array, matrix.data, matrix.indices, indptr, (rows.size, columns.size))),
            patches,
        )
        return Layout(A, columns, rows, gram.diagonal_of(A))

    def _copied(self, layout: Layout) -> tuple[Layout, Layout]:
        n, columns = layout.A.n, layout.columns
        weight = float(np.sqrt(gram.mean_eigenvalue(layout.A.gram, n)))
        rows, self._height = self._height + np.arange(n), self._height + n
        diagonal = None if layout.diagonal is None else layout.diagonal + weight**2
        original = Layout(replace(layout.A, copy=weight), columns, np.r_[layout.rows, rows], diagonal)
        return original, Layout(Map(fastest_layout(-weight * sp.eye_array(n))), columns, rows, np.full(n, weight**2))

    def _smooth(self, columns: np.ndarray, Q: sp.csr_array | None, terms: Sequence[Placed]) -> SmoothPart | None:
        F = self._F[:, columns]
        used = np.diff(F.indptr) > 0
        if Q is None and not terms and not used.any():
            return None
        return SmoothPart(
            self._engine, None if Q is None else fastest_layout(Q), fastest_layout(F[used]), self._f[used], terms
        )

    def _block(self, layout: Layout, simple: Partition, smooth: SmoothPart | None) -> Subproblem:
        return Subproblem(layout, simple, smooth, self._textbook, self._fits)

    def variables(self, point: Point | None) -> tuple[list[np.ndarray], np.ndarray]:
        """The blocks' variables and the multipliers, at a point of the gathered problem or at a cold start."""
        whole, blocks, multipliers = self._gathered.whole, self.form.blocks, np.zeros(self._height)
        if point is None:
            return [_cold_start(block) for block in blocks], multipliers
        activity = whole.E @ point.x
        for link in self._links:
            activity[link.rows] += link.term.forward(point.x[link.columns])[link.kept]
        x = np.clip(np.r_[point.x, activity[self._loose]], self._wide.lower, self._wide.upper) * self._units
        multipliers[: self._rows.size] = (-point.y / self._scales)[self._rows]
        for block in blocks:
            if block.A.copy:  # the multipliers that make the original stationary
                own = x[block.layout.columns]
                slope = block.A.backward(multipliers[block.rows]) + block.simple.c
                slope += block.smooth.at(own).gradient if block.smooth else 0.0
                multipliers[block.layout.rows[-block.n :]] = np.nan_to_num(-slope / block.A.copy)
        return [x[block.layout.columns] for block in blocks], multipliers


def _cold_start(block: Subproblem) -> np.ndarray:
    lower, upper = block.simple.lower, block.simple.upper
    if block.smooth is None or block.smooth.is_quadratic:
        return np.clip(0.0, lower, upper)
    margin = np.minimum((upper - lower) / 2, 1.0)  # a Smooth term may be infinite on a bound
    return np.clip(0.0, lower + margin, upper - margin)


def _links(whole: Partition, coupling: np.ndarray) -> Iterator[_Link]:
    for term, columns, rows in images(whole):
        yield _Link(term, np.arange(rows.size), rows, columns)
    for term, columns, _ in whole.terms:
        if isinstance(term, CouplingOperator) and (kept := np.flatnonzero(term.forward(probe(columns.size)))).size:
            span = np.arange(kept[0], kept[-1] + 1)
            kept = span if kept.size > 0.9 * span.size else kept
            yield _Link(term, kept, coupling[kept], columns)


def _least_squares(whole: Partition) -> tuple[np.ndarray, np.ndarray]:
    """The auxiliary rows and columns that stand for F x - f. They are eliminated again, to be linearised."""
    rows, columns = auxiliary(whole.rows), auxiliary(whole.columns)
    squared = np.zeros(columns.size, bool) if whole.Q is None else whole.Q.diagonal()[columns] > 0
    return rows[squared], columns[squared]


def _row_scales(whole: Partition, own: np.ndarray, links: Sequence[_Link]) -> np.ndarray:
    """About the reciprocals of the rows' norms: powers of 4, so that rows alike keep their structure."""
    squares = square_sums(whole.E[:, np.flatnonzero(own)], 1)
    for term, _, rows, columns in links:
        squares[rows] = 1.0 if isinstance(term, CouplingOperator) else np.mean(term.forward(probe(columns.size)) ** 2)
    return 4.0 ** -np.round(np.log2(np.where(squares > 0, squares, 1.0)) / 4 - 0.1)


def _with_tie_scales(scales: np.ndarray, gathered: Gathered, others: np.ndarray | float) -> np.ndarray:
    """A shared variable's row weighs as much as its column, or the variable would follow its site and not the rest."""
    if gathered.ties.size:
        scales[gathered.ties] = 0
        squares = others + square_sums(sp.diags_array(scales) @ gathered.whole.E[:, gathered.shared], 0)
        scales[gathered.ties] = np.sqrt(np.where(squares > 0, squares, 1.0))
    return scales


def _stages(blocks: Sequence[Subproblem], border: np.ndarray, height: int, reorder: bool) -> list[list[Subproblem]]:
    """Put each block in the last stage, or with `reorder` in the first one, that leaves its rows free."""
    stages: list[list[Subproblem]] = [[]]
    taken = [np.zeros(height, bool)]
    for block in blocks:
        candidates = range(0 if reorder else len(stages) - 1, len(stages))
        k = next((k for k in candidates if not taken[k][block.rows].any()), len(stages))
        if k == len(stages):
            stages.append([])
            taken.append(np.zeros(height, bool))
        stages[k].append(block)
        taken[k][block.rows] = True
    return [*stages, []] if taken[-1][border].any() else stages
