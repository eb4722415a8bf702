"""The client's half of a Newton solve: it runs the rounds, and does the root's share of each."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.totals import Totals
from daskdecomp.kernels import barrier
from daskdecomp.kernels.barrier import Aim, Direction, Linearisation, Regularisation
from daskdecomp.kernels.cones.slacks import Slacked, newton_form
from daskdecomp.methods.coupling import CouplingSystem
from daskdecomp.methods.interior import passes
from daskdecomp.methods.interior.passes import Frame
from daskdecomp.methods.interior.side import AFFINE, NO_AIMS, Curvature, Lengths, Move, Residual, Side
from daskdecomp.methods.measure import Quality, Yardstick, quality, root_products
from daskdecomp.model.partition import Partition, Point


class Trial(NamedTuple):
    """What is known of a direction."""

    aim: Aim
    reach: Lengths
    """The lengths at which some s, and some z, would be 0."""
    products: np.ndarray
    """The sums of ds z, s dz and ds dz."""
    trusted: float
    """The length up to which nonlinear terms follow their model."""
    error: float
    """Its residual, in the stopping test's terms."""


class Newton:
    """Directions at one iterate. A direction is a trial until `accept` makes it the step."""

    def __init__(self, engine: Engine, root: Partition, scale: Yardstick, softness: float) -> None:
        self.engine, self.root, self.scale = engine, root, scale
        self.system = CouplingSystem(engine, newton_form(root), nests=not isinstance(root, Slacked))
        self.frame = Frame(root.n, root.n + root.p, scale.unit, softness, self.system.form.kind != "cg")
        self.slots: dict[str, Any] = {}
        self.accuracy = 0.0
        """The error at which an iterative solve may stop."""
        self.objective_size = 1.0
        self._forwarded: dict[str, Any] = {}
        self._solution = np.zeros(0)

    def round(self, function: Callable[..., None], *args: Any) -> Side:
        """Run a pass, and return the root's side with its totals."""
        totals = self.engine.round(function.__name__.strip("_").replace("_", "-"), function, self.frame, *args)
        return Side(self.root, self.slots, totals)

    def factorise(self, reg: Regularisation, move: Move | None) -> tuple[Quality, float]:
        """Take a step and factorise. Returns the new point's quality and the sum of its products s z."""
        self.system.release()
        self.system.choose_tight_rows()
        side = Side(self.root, self.slots, Totals())
        if move:
            side.advance(*move)
        point = side.point()
        side = self.round(passes.factorise, self.system.form, point, reg, move)
        found = root_products(self.root, point, side.totals)
        reg = reg if self.system.exposed else reg._replace(floor=0.0)
        self.factorise_root(side, side.linearise(point, found, self.scale.unit, reg, False))
        return self._judged(side.totals)

    def _judged(self, totals: Totals) -> tuple[Quality, float]:
        verdict = quality(totals, self.scale)
        self.objective_size = self.scale.objective_size(verdict.objective)
        return verdict, totals["complementarity"]

    def factorise_root(self, side: Side, row_diagonal: np.ndarray) -> None:
        if side.cones:
            self.system.change_entries(newton_form(self.root, self.slots["scaling"].values))
        self.system.factorise(side.totals, side.linearisation.d[: self.root.n], row_diagonal, side.hessian)
        self._forwarded = {"right side": side.totals.get("right side", 0)}

    def solve(
        self, side: Side, r: np.ndarray, ry: np.ndarray, forwarded: Any, guess: np.ndarray | None = None
    ) -> Direction:
        """The root's step, written over `r`. `forwarded` is the total of the partitions' forward solves."""
        n = self.root.n
        b = np.concatenate([-r[:n], ry]) - forwarded
        self._solution = self.system.solve(b, self._product, self._good_enough, guess)
        r[:n] = np.where(side.linearisation.d[:n] > 0, self._solution[:n], 0.0)
        return barrier.direction(side.linearisation, r, self._solution[n:])

    def _product(self, vector: np.ndarray) -> np.ndarray:
        return self.round(passes.multiply_coupling, Point(NO_AIMS, vector)).totals.get("product", 0 * vector)

    def _good_enough(self, residual: np.ndarray) -> bool:
        largest, gap = barrier.residual_size(residual, self.slots["linearisation"].row_weight, self.slots["iterate"].y)
        return max(largest, gap / self.objective_size) <= self.accuracy

    def border(self, step: Direction) -> Point:
        return Point(step.v[: self.root.n], step.y)

    def predict(self) -> Trial:
        side = Side(self.root, self.slots, Totals())
        step = self.solve(side, *side.right_side(NO_AIMS, AFFINE), self._forwarded["right side"])
        side = self.round(passes.predict, self.border(step))
        side.predicted(step)
        self._forwarded |= {name: side.totals.get(name, 0) for name in ("second order", "centring")}
        return self._trial(side.totals, AFFINE)

    def correct(self, aim: Aim) -> Trial:
        """The direction that aims s z at `aim.scale` times the predictor's ds dz, plus `aim.shift`."""
        return self._finish(aim, {"right side": 1.0, "second order": aim.scale, "centring": aim.shift})

    def recentre(self, aim: Aim, lengths: Lengths) -> Trial:
        """The step, corrected so that it may reach `lengths`."""
        side = self.round(passes.recentre, aim, lengths)
        side.recentre(aim, lengths)
        self._forwarded = {"right side": side.totals.get("right side", 0)}
        return self._finish(Aim(1.0, aim.shift), passes.LATEST)

    def _finish(self, aim: Aim, mix: passes.Mix) -> Trial:
        side = Side(self.root, self.slots, Totals())
        forwarded = sum(weight * self._forwarded[name] for name, weight in mix.items())
        step = self.solve(side, *side.right_side(self.slots["trial aims"], aim), forwarded, self._solution)
        return self.try_out(self.round(passes.correct, self.border(step), aim, mix), step, aim)

    def try_out(self, side: Side, step: Direction, aim: Aim) -> Trial:
        n, aims = self.root.n, self.slots["trial aims"]
        effect = side.totals.array("effect", self.frame.size)
        side.reach(step, aims, aim)
        r = side.right_side(aims, aim)[0][:n] + effect[:n]
        self.slots["trial"] = step
        self.slots["trial residual"] = side.residual(step, r, effect[n:].copy(), self.frame.softness)
        return self._trial(side.totals, aim)

    def _trial(self, totals: Totals, aim: Aim) -> Trial:
        reach = Lengths(*(1 / max(crossing, 1e-10) for crossing in totals["crossing"].tolist()))
        error = max(totals.get("error", 0.0), totals.get("gap error", 0.0) / self.objective_size)
        sound = all(map(math.isfinite, [*totals["products"].tolist(), totals.get("gap error", 0.0)]))
        return Trial(aim, reach, totals["products"], float(totals.get("trusted", np.inf)), error if sound else np.inf)

    def accept(self) -> None:
        for name, trial in (("step", "trial"), ("aims", "trial aims")):
            self.engine.alias(name, trial)
            self.slots[name] = self.slots[trial]
        self.slots["residual"] = self.slots["trial residual"]


class Unlinked(Newton):
    """With no links the root has no share in an iteration, and on a small model going through the motions is slow."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        none = self._solution
        self._border, step, residual = Point(none, none), Direction(none, none), Residual(none, none)
        self.slots |= {"trial": step, "trial aims": none, "trial residual": residual}
        self.slots |= {"linearisation": Linearisation(*[none] * 4), "curvature": Curvature(none, None, none)}

    def factorise(self, reg: Regularisation, move: Move | None) -> tuple[Quality, float]:
        totals = self.round(passes.factorise, self.system.form, self._border, reg, move).totals
        totals.add("objective", self.root.constant)
        return self._judged(totals)

    def predict(self) -> Trial:
        return self._trial(self.round(passes.predict, self._border).totals, AFFINE)

    def recentre(self, aim: Aim, lengths: Lengths) -> Trial:
        totals = self.round(passes.recentre_and_correct, self._border, aim, lengths).totals
        return self._trial(totals, Aim(1.0, aim.shift))

    def _finish(self, aim: Aim, mix: passes.Mix) -> Trial:
        return self._trial(self.round(passes.correct, self._border, aim, mix).totals, aim)
