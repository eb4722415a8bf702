"""What each round does on a partition.

A Newton solve takes two passes. Forward, the partition solves its own system and adds the effect on the
root to a total. Backward, it solves again with the root's step known. Each pass finishes one solve and
begins the next, so an iteration takes three. A factor that has kept its border's rows needs only half a solve each way.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels import barrier
from daskdecomp.kernels.barrier import Aim, Direction, Regularisation
from daskdecomp.kernels.general import General
from daskdecomp.kernels.products import multiply, squares
from daskdecomp.kernels.systems import plan_system
from daskdecomp.methods.coupling import Form, add_border, apply_border, model_of
from daskdecomp.methods.interior.side import AFFINE, NO_AIMS, Lengths, Move, Residual, Side
from daskdecomp.methods.measure import sum_products
from daskdecomp.methods.nested import share_of
from daskdecomp.model.arrays import narrow
from daskdecomp.model.partition import Partition, Point

Mix = Mapping[str, float]
"""A right-hand side, as the weights of those that `Local.forward` was given under these names."""
LATEST: Mix = {"right side": 1.0}


class Frame(NamedTuple):
    """What stays the same through a run."""

    root_columns: int
    size: int
    cost_unit: float
    softness: float
    direct: bool
    """Whether the coupling matrix is formed, so that the partitions' factors have seen their whole borders."""


class Local(Side):
    """A partition's side, with its factor."""

    def __init__(self, part: Part, totals: Totals, frame: Frame) -> None:
        super().__init__(model_of(part), part, totals)
        self.frame = frame

    def factorise(self, form: Form, row_diagonal: np.ndarray) -> None:
        data, d = self.data, self.linearisation.d[: self.data.n]
        if form.kind == "cg":
            form.target(self.totals).magnitude[data.coupling_rows] += squares(data.A, d, by_row=True)
            data = _on_rows(data, form.tight)
        if form.kind == "cg" or self.slots["curvature"].matrix is not None:  # the pattern changes
            self.slots["system"] = plan_system(data, self.hessian, self.frame.root_columns)
        system = self.slots["system"]
        self.slots.drop("factor")  # so that the new one can have its memory
        if self.cones:
            system = system.at(self.slots["scaling"].values)
            self.slots["entries"] = system.entries.factors
        if form.kind == "nested":
            system, target = share_of(self.slots, system)
        else:
            target = form.tight_target(self.totals) if form.kind == "cg" else form.target(self.totals)
        self.slots["factor"] = system.factorise(data, d, row_diagonal, target)

    @property
    def _system(self) -> Any:
        system = self.slots["system"]
        return replace(system, entries=system.entries._replace(factors=self.slots["entries"])) if self.cones else system

    @property
    def _by_halves(self) -> bool:
        return self.frame.direct and isinstance(system := self.slots["system"], General) and system.keeps_border

    @property
    def _unsure(self) -> tuple[Any, Any]:
        """The other variables are eliminated in closed form. Terms and conjugate gradients can change the system."""
        system = self.slots["system"]
        lasting = self.frame.direct and not (self.cones or self.data.terms)
        if lasting and isinstance(system, General) and system.kept_columns is not None:
            return system.kept, system.kept_columns
        return super()._unsure

    def _factored(self) -> tuple:
        return self.data, self.slots["factor"], self.linearisation.d[: self.data.n]

    def _solve(self, r: np.ndarray, ry: np.ndarray) -> None:
        self._system.solve(*self._factored(), r[: self.data.n], ry)

    @property
    def _linked(self) -> bool:
        return self.data.coupling_rows.size > 0 or self.data.T is not None

    def begin(self, name: str, aims: np.ndarray, aim: Aim, residuals: float = 1.0) -> None:
        """The forward half of a direction's solve, which a partition without links does not need."""
        if self._linked:
            self.forward(name, *self.right_side(aims, aim, residuals))

    def forward(self, name: str, r: np.ndarray, ry: np.ndarray) -> None:
        """`r` and `ry` are used up, here and in the methods that return a direction."""
        if self._by_halves:
            system = self._system
            self.slots[f"forwarded {name}"], effect = system.forward(*self._factored(), r[: self.data.n], ry)
            self.totals.array(name, self.frame.size)[system.border] += effect
        elif self._linked:
            self._solve(r, ry)
            self.add_border(name, r[: self.data.n], ry)

    def add_border(self, name: str, dx: np.ndarray, dy: np.ndarray) -> None:
        add_border(self.data, self.frame.root_columns, dx, dy, self.totals.array(name, self.frame.size))

    def backward(self, root: Point, r: np.ndarray, ry: np.ndarray, mix: Mix) -> Direction:
        apply_border(self.data, root, r[: self.data.n], ry)
        return self.direction(root, r, ry, mix)

    def direction(self, root: Point, r: np.ndarray, ry: np.ndarray, mix: Mix) -> Direction:
        """`r` and `ry` include the root's share."""
        if self._by_halves:
            first, *others = (weight * self.slots[f"forwarded {name}"] for name, weight in mix.items())
            border = np.concatenate([root.x[self.data.shared_columns], root.y[self.data.coupling_rows]])
            self._system.backward(*self._factored(), sum(others, first), border, r[: self.data.n], ry)
        else:
            self._solve(r, ry)
        return barrier.direction(self.linearisation, r, ry)

    def shared_activity(self, root: Point) -> np.ndarray:
        data = self.data
        return np.zeros(data.p) if data.T is None else multiply(data.T, root.x[data.shared_columns])

    def leftover(self, step: Direction, r: np.ndarray, root: Point) -> Residual:
        """`r` is the step's right-hand side, with the root's share, over `inexact`."""
        return self.residual(step, r, self.shared_activity(root), self.frame.softness)

    def try_out(self, step: Direction, r: np.ndarray, root: Point, aim: Aim) -> None:
        self.slots["trial"] = step
        self.reach(step, self.slots["trial aims"], aim)
        self.leftover(step, r, root)
        self.add_border("effect", step.v[: self.data.n], step.y)


def _on_rows(data: Partition, rows: np.ndarray) -> Partition:
    """The partition as if the given rows, renumbered, were the only coupling rows."""
    _, own, places = np.intersect1d(data.coupling_rows, rows, assume_unique=True, return_indices=True)
    A = np.asfortranarray(data.A[own]) if isinstance(data.A, np.ndarray) else narrow(data.A[own].sorted_indices())
    return replace(data, A=A, coupling_rows=places.astype(np.int32))


def factorise(
    part: Part,
    totals: Totals,
    frame: Frame,
    form: Form,
    root: Point,
    reg: Regularisation,
    move: Move | None,
) -> None:
    """Take the last step, judge the new point, factorise there, and begin the predictor."""
    side = Local(part, totals, frame)
    if move:
        side.advance(*move)
    part.drop("step", "aims", "trial", "trial aims", "forwarded primal", "forwarded dual")
    point, system = side.point(), part["system"]
    found = sum_products(side.data, point, root, totals)
    reg = reg if system.exposed else reg._replace(floor=0.0)
    row_diagonal = side.linearise(point, found, frame.cost_unit, reg, system.exact_in_x)
    side.factorise(form, row_diagonal)
    side.begin("right side", NO_AIMS, AFFINE)


def predict(part: Part, totals: Totals, frame: Frame, root: Point) -> None:
    """Finish the predictor, and begin the corrector's two parts: their weights are not known yet."""
    side = Local(part, totals, frame)
    aims = side.predicted(side.backward(root, *side.right_side(NO_AIMS, AFFINE), LATEST))
    side.begin("second order", aims, Aim(1.0, 0.0), residuals=0.0)
    side.begin("centring", NO_AIMS, Aim(0.0, 1.0), residuals=0.0)


def correct(part: Part, totals: Totals, frame: Frame, root: Point, aim: Aim, mix: Mix) -> None:
    side = Local(part, totals, frame)
    r, ry = side.right_side(part["trial aims"], aim)
    apply_border(side.data, root, r[: side.data.n], ry)
    wanted = r[side.inexact].copy()
    side.try_out(side.direction(root, r, ry, mix), wanted, root, aim)


def recentre(part: Part, totals: Totals, frame: Frame, aim: Aim, lengths: Lengths) -> None:
    side = Local(part, totals, frame)
    side.begin("right side", side.recentre(aim, lengths), Aim(1.0, aim.shift))


def recentre_and_correct(part: Part, totals: Totals, frame: Frame, root: Point, aim: Aim, lengths: Lengths) -> None:
    """With no links, the root has nothing to do between the two."""
    recentre(part, totals, frame, aim, lengths)
    correct(part, totals, frame, root, Aim(1.0, aim.shift), LATEST)


def multiply_coupling(part: Part, totals: Totals, frame: Frame, vector: Point) -> None:
    """The product of the partition's share of the coupling matrix with a vector, for CG."""
    side = Local(part, totals, frame)
    rx, ry = np.zeros(side.data.n), np.zeros(side.data.p)
    apply_border(side.data, vector, rx, ry)
    side.forward("product", rx, ry)
