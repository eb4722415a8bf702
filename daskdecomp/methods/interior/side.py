"""One side of the Newton system, a partition or the root, and the work that both do alike."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.engine.totals import Totals
from daskdecomp.kernels import barrier, objective, steps
from daskdecomp.kernels.barrier import Aim, Direction, Iterate, Layout, Linearisation, Regularisation
from daskdecomp.kernels.cones.slacks import Slacked
from daskdecomp.kernels.products import Products, multiply, multiply_transposed
from daskdecomp.methods.interior.conic import ConeSide
from daskdecomp.methods.measure import judge
from daskdecomp.model.partition import Partition, Point
from daskdecomp.runtime.threads import side_by_side

NO_AIMS = np.zeros(0)
AFFINE = Aim(0.0, 0.0)

FULL_OVERSTEP, _MOST_STRETCH, _LEAST_LEFT = 0.8, 8.0, 0.1


class Lengths(NamedTuple):
    primal: float
    dual: float


class Move(NamedTuple):
    aim: Aim
    lengths: Lengths
    floors: Lengths = Lengths(0.0, 0.0)
    """Positive where the length goes past some bounds: the least share of an s, or of a z, that is left."""

    def overstep(self) -> "Move":
        """Among many bounds a few always block the way. The step goes on, and those few rebound."""
        lengths = (max(length, min(FULL_OVERSTEP, _MOST_STRETCH * length)) for length in self.lengths)
        floors = (_LEAST_LEFT * (length < FULL_OVERSTEP) for length in self.lengths)
        return Move(self.aim, Lengths(*lengths), Lengths(*floors))


class Residual(NamedTuple):
    x: np.ndarray
    """Over `Side.inexact`."""
    rows: np.ndarray


class Curvature(NamedTuple):
    """The objective's Hessian, and what makes a column's residual relative."""

    diagonal: np.ndarray
    matrix: sp.csr_array | None
    """The whole Hessian, if a Smooth term makes it differ from Q off the diagonal."""
    column_weight: np.ndarray


class Side:
    """A view of slots. "trial" and "trial aims" hold a direction until the client accepts it as "step"."""

    def __init__(self, data: Partition, slots: Any, totals: Totals) -> None:
        self.data, self.slots, self.totals = data, slots, totals
        self.cones = ConeSide(data, slots) if isinstance(data, Slacked) else None

    @property
    def layout(self) -> Layout:
        return self.slots["layout"]

    @property
    def iterate(self) -> Iterate:
        return self.slots["iterate"]

    @property
    def linearisation(self) -> Linearisation:
        return self.slots["linearisation"]

    @property
    def hessian(self) -> sp.csr_array | None:
        matrix = self.slots["curvature"].matrix
        return self.data.Q if matrix is None else matrix

    def point(self) -> Point:
        x = self.iterate.x[: self.data.n]
        return Point(self._within_domains(x) if self.data.terms else x, self.iterate.y)

    def _within_domains(self, x: np.ndarray) -> np.ndarray:
        """Variables of nonlinear terms start inside their bounds, and only rounding takes them out."""
        x = x.copy()
        for _, columns, _ in self.data.terms:
            x[columns] = np.clip(x[columns], self.data.lower[columns], self.data.upper[columns])
        return x

    def advance(self, aim: Aim, lengths: Lengths, floors: Lengths) -> None:
        step, aims = self.slots["step"], self.slots["aims"]
        new = steps.advance(self.layout, self.iterate, step, aims, aim, lengths, floors)
        if self.cones:
            self.cones.advance(new, step, lengths.primal)
        self.slots["iterate"] = new

    def linearise(
        self, point: Point, found: Products, unit: float, reg: Regularisation, exact_in_x: bool
    ) -> np.ndarray:
        """Judge the iterate and fill "linearisation" and "curvature". Returns the rows' diagonal."""
        data, it = self.data, self.iterate
        if self.cones:  # the slacks are judged as free variables, on which z pulls
            s, z = self.cones.pair
            found.pull[0, self.cones.columns] += z
            self.totals.add("gap", abs(float(s @ z)))
        slope = judge(data, point, found, unit, self.totals)
        diagonal, matrix = self.layout.curvature, None
        if data.terms:
            diagonal, matrix = objective.curvature(data, point.x)
            diagonal += self.layout.curvature if data.Q is not None else 0
            if matrix is not None:
                diagonal += matrix.diagonal()
                matrix = matrix if data.Q is None else matrix + data.Q
        weight = NO_AIMS
        if matrix is not None or not exact_in_x:
            weight = 1 / (unit + np.abs(slope.size[columns := self._unsure[0]]) + found.pull[1, columns])
        self.slots["curvature"] = Curvature(diagonal if data.terms else NO_AIMS, matrix, weight)
        lin, row_diagonal = barrier.linearise(
            self.layout, it, self.slots["origin"], slope.gradient, diagonal, found, reg
        )
        if self.cones:
            self.cones.linearise(lin, reg, found.pull[1])
        self.slots["linearisation"] = lin
        self.totals.add("complementarity", float(np.dot(it.s, it.z)))
        return row_diagonal

    def right_side(self, aims: np.ndarray, aim: Aim, residuals: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        r, ry = barrier.right_side(self.layout, self.iterate, self.linearisation, aims, aim, residuals)
        if self.cones:
            self.cones.add_aim(r, aims, aim)
        return r, ry

    def predicted(self, step: Direction) -> np.ndarray:
        """Add the predictor's reach. Its products ds dz are the corrector's aims."""
        self.slots["trial aims"] = aims = np.empty(self.iterate.s.size)
        self.reach(step, NO_AIMS, AFFINE, aims)
        return aims

    def reach(self, step: Direction, aims: np.ndarray, aim: Aim, out: np.ndarray = NO_AIMS) -> None:
        """Add how far the direction can go, and how it changes the products s z."""
        found = steps.reach(self.layout, self.iterate, step, aims, aim, out)
        if self.cones:
            s, z, ds, dz = move = self.cones.move(step)
            found[:2] = np.maximum(found[:2], self.cones.crossing(move, guarded=not out.size))
            found[2:] += ds @ z, s @ dz, ds @ dz
            if out.size:
                out[self.cones.tail] = self.cones.corrector(move)
        self.totals.max("crossing", found[:2])
        self.totals.add("products", found[2:])
        if self.data.terms:
            self.totals.min("trusted", self._trusted_length(step, min(1.0, 0.999 / max(found[0], 1e-3))))

    def _trusted_length(self, step: Direction, longest: float) -> float:
        """Shorten the step until no nonlinear gradient strays far from what its curvature predicts."""
        data, it, length = self.data, self.iterate, longest
        x, dx = self.point().x, step.v[: data.n]
        stiffness = 1 / np.maximum(self.linearisation.d[: data.n], 1e-300)
        barrier_size = float(it.s @ it.z) / max(it.s.size, 1)
        bent = self.slots["curvature"].diagonal * dx
        if (H := self.hessian) is not None:
            bent += H @ dx - self.hessian_diagonal(H) * dx
        predicted = bent - (0 if data.Q is None else data.Q @ dx)

        def gradient(x: np.ndarray) -> np.ndarray:
            return sum(np.bincount(t.columns, objective.term_gradient(t, x), data.n) for t in data.terms) + np.zeros(1)

        before = gradient(x)
        scale, slack = (
            2 * (stiffness * np.abs(dx) + np.abs(bent)),
            np.sqrt(barrier_size * stiffness) + 1e-9 * np.abs(before),
        )
        for _ in range(60):
            error = gradient(self._within_domains(x + length * dx)) - before - length * predicted
            if (np.abs(error) <= length * scale + slack).all():
                break
            length *= 0.7
        return np.inf if length == longest else length

    def image(self, step: Direction, pull: np.ndarray, activity: np.ndarray, softness: float) -> Residual:
        """The left-hand side of the Newton equations. It uses up the other sides' shares: `pull` is over `inexact`."""
        return Residual(self._over_x(step, pull), self._over_rows(step, activity, softness))

    def _over_rows(self, step: Direction, activity: np.ndarray, softness: float) -> np.ndarray:
        data, dx = self.data, step.v[: self.data.n]
        moved = np.r_[dx[: self.cones.columns.start], self.cones.moved(dx)] if self.cones else dx
        found = multiply(data.E, moved, activity)
        found -= step.v[data.n :]
        if softness:
            found += softness * self.layout.scale[data.n :].astype(float) ** 2 * step.y
        return found

    def _over_x(self, step: Direction, pull: np.ndarray) -> np.ndarray:
        if not self.inexact_in_x:
            return NO_AIMS
        dx, (columns, entries) = step.v[: self.data.n], self._unsure
        pull = self._add_pull(step.y, pull) if entries is None else multiply(entries, step.y, pull)
        if (H := self.hessian) is not None:
            pull -= multiply(H, dx)[columns] - self.hessian_diagonal(H)[columns] * dx[columns]
        barrier.add_stiffness(self.linearisation.d[columns], dx[columns], pull)
        return pull

    def _add_pull(self, dy: np.ndarray, pull: np.ndarray) -> np.ndarray:
        if not self.cones:
            return multiply_transposed(self.data.E, dy, pull)
        own = multiply_transposed(self.data.E, dy)
        own[self.cones.columns] = self.cones.pulled(own[self.cones.columns])
        return pull + own

    def hessian_diagonal(self, H: sp.csr_array) -> np.ndarray:
        return self.layout.curvature if H is self.data.Q else H.diagonal()

    @property
    def inexact_in_x(self) -> bool:
        return self.slots["curvature"].column_weight.size > 0

    @property
    def inexact(self) -> Any:
        """An index of the variables whose equations a direction may miss by more than rounding."""
        return self._unsure[0] if self.inexact_in_x else slice(0)

    @property
    def _unsure(self) -> tuple[Any, Any]:
        """Those variables if there are any, and their columns of E as rows unless they are all."""
        return slice(self.data.n), None

    def residual(self, step: Direction, r: np.ndarray, activity: np.ndarray, softness: float) -> Residual:
        """What `step` leaves of the equations. `r`, over `inexact`, includes the other sides' shares. Adds its size."""
        jobs = partial(self._left_in_x, step, r), partial(self._left_in_rows, step, activity, softness)
        x, rows = side_by_side(jobs, self.data.E.nnz) if r.size == self.data.n else (jobs[0](), jobs[1]())
        self.totals.max("error", max(rows[1], x[1]))
        self.totals.add("gap error", rows[2] + x[2])
        return Residual(x[0], rows[0])

    def _left_in_x(self, step: Direction, r: np.ndarray) -> tuple:
        if r.size == 0:
            return NO_AIMS, 0.0, 0.0
        left = np.negative(found := self._over_x(step, r), out=found)
        return left, *barrier.residual_size(left, self.slots["curvature"].column_weight, self.iterate.x[self.inexact])

    def _left_in_rows(self, step: Direction, activity: np.ndarray, softness: float) -> tuple:
        lin, found = self.linearisation, self._over_rows(step, activity, softness)
        left = np.subtract(lin.infeasibility, found, out=found)
        return left, *barrier.residual_size(left, lin.row_weight, self.iterate.y)

    def recentre(self, aim: Aim, lengths: Lengths) -> np.ndarray:
        step, aims = self.slots["step"], self.slots["aims"]
        new = steps.recentre(self.layout, self.iterate, step, aims, aim, *lengths)
        if cones := self.cones:
            new[cones.tail] = aim.scale * aims[cones.tail] + cones.corrector(cones.move(step), min(lengths), aim.shift)
        self.slots["trial aims"] = new
        return new
