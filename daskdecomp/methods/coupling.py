"""The client's system over shared variables and coupling rows: how to hold it, and solving with it."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.engine.memory import format_size
from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.errors import InputError
from daskdecomp.kernels.products import multiply, multiply_transposed
from daskdecomp.kernels.systems import border_of, coupling_pattern, root_entries
from daskdecomp.linalg.root import SparsePlan, eliminate_dense, plan_sparse
from daskdecomp.linalg.schur import Target
from daskdecomp.methods.nested import NestedSystem, needs
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.partition import Partition, Point
from daskdecomp.structure.pricing import ALWAYS_DENSE, Nested, may_nest, nested

logger = logging.getLogger("daskdecomp")

_SPARSE_BYTES = 40
_BLAS_RATE, _PASS_RATE, _CG_PASSES = 5e10, 5e7, 1000
_CG_LIMIT, _SLOW_CG = 1000, 300
_TIGHT, _MOST_TIGHT = 10.0, 12_000


class Choice(NamedTuple):
    """The kind ("dense", "sparse", "nested" or "cg"), the reason, and the bytes that each task and the client need."""

    kind: str
    reason: str
    task_bytes: float
    client_bytes: float


def choose(catalog: Catalog, size: int, fits: Callable[[float, float], bool], sparse: bool = True) -> Choice:
    """Decide from the partitions' summaries, before anything of size m x m is allocated."""
    summaries = [entry.summary for entry in catalog.entries]
    pairs = size + catalog.root.E.nnz + sum(summary.border_pairs for summary in summaries)
    matrix = 8.0 * size**2
    dense = Choice("dense", f"the {size:,} x {size:,} matrix takes {format_size(matrix)}", matrix, 2 * matrix)
    if size <= ALWAYS_DENSE:
        return dense
    if sparse and (pairs < size**2 / 20 or not fits(*dense[2:])) and fits(12.0 * pairs, _SPARSE_BYTES * pairs):
        share = f"at most {min(2 * pairs / size**2, 1):.2%} of its entries are nonzero"
        return Choice("sparse", share, 12.0 * pairs, _SPARSE_BYTES * pairs)
    if catalog.root.n:
        return dense
    if not fits(*dense[2:]):
        return Choice("cg", f"{dense.reason}, which does not fit in memory", 0, 80.0 * size)
    direct, iterative = size**3 / 3 / _BLAS_RATE, _CG_PASSES * sum(s.entries for s in summaries) / _PASS_RATE
    if direct > max(iterative, 5):
        times = f"factorising would take about {direct:.0f} s an iteration, and passes about {iterative:.0f} s"
        return Choice("cg", times, 0, 80.0 * size)
    return dense


def choose_nested(found: Nested | None, fits: Callable[[float, float], bool]) -> Choice | None:
    if found is None or not fits(*(sizes := needs(found))):
        return None
    kept, size = found.nesting.owned[-1].size, found.nesting.homes.size
    return Choice("nested", f"the client keeps {kept:,} of {size:,} links, and the others join few partitions", *sizes)


class Form(NamedTuple):
    """What a task needs to know to add to the coupling matrix."""

    kind: str
    size: int
    indptr: np.ndarray
    indices: np.ndarray
    tight: np.ndarray = np.zeros(0, np.int32)
    """For CG, the rows whose part of the matrix is formed in full, as its preconditioner."""

    def tight_target(self, totals: Totals) -> Target:
        count = self.tight.size
        return Target(totals.array("tight", count**2), totals.array("tight sizes", count), self.indptr, self.indices)

    def target(self, totals: Totals) -> Target:
        entries = {"dense": self.size**2, "sparse": self.indices.size, "cg": 0}[self.kind]
        return Target(totals.array("matrix", entries), totals.array("magnitude", self.size), self.indptr, self.indices)


def model_of(part: Part) -> Partition:
    """The partition that a method works on: the slot "model" if it has rewritten the data."""
    return part["model"] if "model" in part else part.data


def add_border(data: Partition, root_columns: int, dx: np.ndarray, dy: np.ndarray, out: np.ndarray) -> None:
    """Add T'dy and A dx to a vector over the shared variables and the root's rows."""
    out[root_columns:][data.coupling_rows] += multiply(data.A, dx)
    if data.T is not None:
        out[data.shared_columns] += multiply_transposed(data.T, dy)


def apply_border(data: Partition, root: Point, rx: np.ndarray, ry: np.ndarray) -> None:
    """Move a step in the root to the right-hand side, in place: rx += A' dy and ry -= T dz."""
    multiply_transposed(data.A, root.y[data.coupling_rows], rx)
    if data.T is not None:
        multiply(data.T, -root.x[data.shared_columns], ry)


def _pattern(part: Part, totals: Totals, root_columns: int, size: int) -> None:
    model = model_of(part)
    totals.add("pattern", coupling_pattern(model, border_of(model, root_columns), size))


def _border(part: Part, totals: Totals, root_columns: int) -> None:
    totals.collect("borders", part.index, border_of(model_of(part), root_columns))


class CouplingSystem:
    """[[-H, E'], [E, D]] of the root, plus what the partitions add. A solution stacks dz and dy.

    A method that `nests` must, in that form, have each partition factorise with `nested.share_of`.
    """

    def __init__(self, engine: Engine, root: Partition, nests: bool = False) -> None:
        self.engine, self.root, size = engine, root, root.n + root.p
        self._solver: Callable[[np.ndarray], np.ndarray] = np.copy
        self._diagonal = self._tightness = np.zeros(0)
        self._passes = 0
        self.task_bytes = 0.0
        """What a task needs for its own factor, once that is known."""
        self._sparse: SparsePlan | None = None
        self._own = root_entries(root, root.Q)
        tree = self._find_tree() if nests and may_nest(engine.catalog, root) else None
        choice = choose_nested(tree, engine.fits) or choose(engine.catalog, size, engine.fits)
        if choice.kind == "sparse":
            choice = self._try_sparse(choice)
        purpose = f"a coupling matrix of {size:,} rows and shared variables"
        engine.require(choice.task_bytes, choice.client_bytes, purpose)
        if not engine.fits(*choice[2:]) and choice.client_bytes > 1e9:
            raise InputError(f"there is not enough memory for {purpose}: {choice.reason}")
        logger.info("coupling system: %s, because %s", choice.kind, choice.reason)
        pattern = (self._sparse.indptr, self._sparse.indices) if self._sparse else (np.zeros(0, np.int32),) * 2
        self.form = Form(choice.kind, size, *pattern)
        self.operations = self._sparse.symbolic.operations if self._sparse else size**3 / 3 * (choice.kind == "dense")
        self._nested: NestedSystem | None = None
        if tree and choice.kind == "nested":
            self._nested, self.operations = (
                NestedSystem(engine, tree, self._own, root.n, model_of),
                tree.top + tree.below,
            )

    def _find_tree(self) -> Nested | None:
        found, catalog = self.engine.round("find-borders", _border, self.root.n)["borders"], self.engine.catalog
        touched = [  # a rehearsal holds only some of the partitions
            found[index] if index in found else border_of(entry.load(mapped=True), self.root.n)
            for index, entry in enumerate(catalog.entries)
        ]
        return nested(catalog, self.root, touched)

    @property
    def exposed(self) -> bool:
        """Whether rows are eliminated before some of their shared variables, and so need a larger diagonal."""
        return self._nested is not None and self.root.n > 0

    def _try_sparse(self, choice: Choice) -> Choice:
        engine, root, size = self.engine, self.root, self.root.n + self.root.p
        pattern = self._own.astype(bool) + sp.eye_array(size, dtype=bool)
        if "Smooth" in {type(placed.term).__name__ for placed in root.terms}:
            pattern = pattern + root_entries(root, sp.csr_array(np.ones((root.n, root.n)))).astype(bool)
        totals = engine.round("find-pattern", _pattern, root.n, size)
        sparse = plan_sparse(sp.csc_array(pattern + totals.get("pattern", 0)), root.n)
        choice = choice._replace(client_bytes=2.0 * sparse.factor_bytes)
        other = choose(engine.catalog, size, engine.fits, sparse=False)
        if not engine.fits(*choice[2:]) or (other.kind == "dense" and sparse.symbolic.operations > size**3 / 6):
            return other if engine.fits(*other[2:]) or other.client_bytes < choice.client_bytes else choice
        self._sparse = sparse
        return choice

    def factorise(self, totals: Totals, d: np.ndarray, row_diagonal: np.ndarray, H: sp.csr_array | None) -> None:
        """`totals` holds what the partitions added; it is used up. d and H are as for a partition."""
        self._solver, self._diagonal = np.copy, np.concatenate([-1 / np.maximum(d, 1e-150), row_diagonal])
        if self._nested:
            self._solver = self._nested.factorise(self._diagonal)
            return
        target, own = self.form.target(totals), self._own if H is self.root.Q else root_entries(self.root, H)
        if self.form.kind == "cg":
            self._precondition(totals, target.magnitude, row_diagonal)
        elif self._sparse:
            self._solver = self._sparse.eliminate(target, own, self._diagonal)[0].solve
        else:
            self._solver = eliminate_dense(target, own, self._diagonal, self.root.n)[0].solve

    def _precondition(self, totals: Totals, squares: np.ndarray, row_diagonal: np.ndarray) -> None:
        """The diagonal of A H^-1 A' + D serves where a row's slack D dominates; tight rows get their true block."""
        tight, inverse = self.form.tight, 1 / (squares + row_diagonal)
        self._tightness, self._passes = squares / row_diagonal, 0
        own, target = sp.coo_array((tight.size,) * 2), self.form.tight_target(totals)
        exact = eliminate_dense(target, own, row_diagonal[tight], 0)[0].solve

        def apply(residual: np.ndarray) -> np.ndarray:
            scaled = inverse * residual
            scaled[tight] = exact(residual[tight])
            return scaled

        self._solver = apply

    def choose_tight_rows(self) -> None:
        """Once CG has slowed down, take the rows that were tightest at the last factorisation, as many as fit."""
        if self.form.kind != "cg" or (self._passes < _SLOW_CG and self.form.tight.size == 0):
            return
        count = min(int(np.sum(self._tightness > _TIGHT)), _MOST_TIGHT)
        while count and not self.engine.fits(self.task_bytes + 8.0 * count**2, 8.0 * count**2):
            count = int(0.95 * count)
        self.engine.require(8.0 * count**2, 8.0 * count**2, "the preconditioner")
        self.form = self.form._replace(tight=np.sort(np.argsort(-self._tightness)[:count]).astype(np.int32))

    def release(self) -> None:
        """Free the factor before the next matrix is formed."""
        self._solver = np.copy

    def solve(
        self,
        b: np.ndarray,
        product: Callable[[np.ndarray], np.ndarray],
        good_enough: Callable[[np.ndarray], bool],
        guess: np.ndarray | None = None,
    ) -> np.ndarray:
        """The rest is for CG: the partitions' product with a vector, a test of a residual, and a first guess."""
        if self.form.kind != "cg":
            return self._solver(b)
        x = np.zeros(b.size) if guess is None else guess.copy()
        residual = b.copy() if guess is None else b - product(x) - self._diagonal * x
        search, previous = np.zeros(b.size), 1.0
        for _ in range(_CG_LIMIT):
            scaled = self._solver(residual)
            energy = float(residual @ scaled)
            if good_enough(residual) or not energy > 0:
                break
            search = scaled + energy / previous * search
            image = product(search) + self._diagonal * search
            curvature = float(search @ image)
            if not curvature > 0:
                break
            x += energy / curvature * search
            residual -= energy / curvature * image
            previous, self._passes = energy, self._passes + 1
        return x
