"""The client's side of every dual method: what it takes, its scales, and its reports."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.totals import Totals
from daskdecomp.kernels import optimality
from daskdecomp.kernels.subproblems.form import Inner
from daskdecomp.methods.base import Method, Report, Settings, refusal_of_cones
from daskdecomp.methods.dual import blocks
from daskdecomp.methods.dual.blocks import NONE, Centre
from daskdecomp.methods.measure import Quality, judge, quality, root_products, yardstick
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.partition import Point

_TAKEN = {"Quadratic", "full Quadratic", "local rows", "L1", "NegLog", "Entropy", "Exp", "Power", "Smooth"}
_POWER_STEPS = 30
# A warm start begins with this share of the usual smoothing: its prices are good, so x may move more freely.
WARM = 0.3
_LOPSIDED = 10.0


class DualMethod(Method):
    """Prices y have the sign of the result's, so the dual function is min f(x) - y'Ax + min y's over the rows' range.

    A class whose default setting has another state than its textbook one names that class in `default`.
    """

    slots: ClassVar = {"iterate": Point, "inner": Inner, "centre": Centre}
    iteration_limit = 100_000
    default: ClassVar[type["DualMethod"] | None] = None
    smoothing: ClassVar[str] = "proximal"
    also_takes: ClassVar[set[str]] = {"GroupL2", "Proximal", "no Hessian"}
    patience: ClassVar[int] = 1000
    """Iterations without progress before the default setting doubts that there is an optimum."""

    def __new__(cls, engine: Engine, settings: Settings) -> Any:
        return super().__new__(cls) if settings.textbook or cls.default is None else cls.default(engine, settings)

    def __init__(self, engine: Engine, settings: Settings) -> None:
        super().__init__(engine, settings)
        self.root, self.scale, self.m = engine.catalog.root, yardstick(engine), engine.catalog.root.p
        self.n = sum(entry.summary.n for entry in engine.catalog.entries)
        self.pieces = sum(entry.summary.pieces for entry in engine.catalog.entries)
        self.inner_steps = 0
        """The inner iterations since this object was made."""

    @classmethod
    def objection(cls, catalog: Catalog) -> str | None:
        if refusal := refusal_of_cones(catalog):
            return refusal
        others = catalog.traits - _TAKEN - cls.also_takes
        if "shared variables" in others:
            return "it needs blocks that only coupling rows tie, but there are shared variables"
        if "operators" in others:
            return "it needs matrices, but there are linear operators or a LeastSquares too large to hold"
        if "no Hessian" in others:
            return "it needs the hessian of each Smooth term"
        return f"it has no block solver for {', '.join(sorted(others))}" if others else None

    def round(self, function: Callable[..., None], *args: Any) -> Totals:
        totals = self.engine.round(function.__name__.strip("_").replace("_", "-"), function, *args)
        self.inner_steps += totals.get("inner steps", 0)
        return totals

    def prepare(self) -> None:
        """Find the typical size of x (`reach`) and of one variable's cost, and scale unless that is left to a paper."""
        scaled = not self.settings.textbook and self.smoothing != "newton"
        totals = self.round(blocks.survey, self.m)
        self.row_norms = np.sqrt(np.where(totals["rows"] > 0, totals["rows"], 1.0))
        self.reach = max(float(totals["reach"]), blocks.row_reach(self.root, self.row_norms)) or 1.0
        weights = self.row_norms**-2 * self.n / max(self.m, 1) if scaled else None
        totals = self.round(blocks.weigh, self.reach, weights, self.m)
        self.cost, self.radius = totals["cost"] / self.n or self.scale.unit, float(np.sqrt(totals["radius"]))
        planned = self.round(blocks.plan, self.reach, self.cost, self.smoothing, self.settings.textbook)
        self.bounds = totals["bounds"] + planned.get("bounds", 0)
        self.engine.require(task_bytes=planned.get("work", 0), purpose="the factor of its largest block")
        if scaled:
            rows = 1 / np.where(totals["rows"] > 0, totals["rows"], 1.0)
            self.steps = rows / (1.1 * self.gram_norm(np.sqrt(rows), _POWER_STEPS, 3e-3) or 1.0)
            """Each price's step when the prox-function has weight 1: they scale the coupling matrix to norm 1."""

    def gram_norm(self, row_scale: np.ndarray, limit: int, change: float) -> float:
        """The squared norm of the coupling matrix, with these rows and the prox-function's columns, from below."""
        vector, norm = np.random.default_rng(0).uniform(0.5, 1.5, self.m), 0.0
        vector[1::2] *= -0.5
        for _ in range(limit if self.m else 0):
            vector = (
                row_scale * self.round(blocks.multiply_gram, row_scale * vector / np.linalg.norm(vector))["product"]
            )
            norm, before = float(np.linalg.norm(vector)), norm
            if norm <= (1 + change) * before or norm == 0:
                break
        return norm

    def begin(self, warm: Point | None) -> np.ndarray:
        """Fill the slots, and return the first prices."""
        self.round(blocks.begin)
        return np.zeros(self.m) if warm is None else self.signed(warm.y)

    def signed(self, prices: np.ndarray) -> np.ndarray:
        """The nearest prices whose signs the rows allow."""
        return optimality.project(self.root, Point(NONE, prices)).y

    def price_norm(self, prices: np.ndarray) -> float:
        """The norm in the scaled problem."""
        return np.sqrt(prices**2 @ (1 / self.steps))

    def support(self, prices: np.ndarray) -> float:
        """The rows' term of the dual function."""
        return float(prices @ np.where(prices > 0, self.root.row_lower, np.where(prices < 0, self.root.row_upper, 0)))

    def verdict(self, totals: Totals, prices: np.ndarray) -> Quality:
        """Finish the test of a point that every partition has offered."""
        point = Point(NONE, prices)
        judge(self.root, point, root_products(self.root, point, totals), self.scale.unit, totals)
        return quality(totals, self.scale)

    def room_to_smooth(self, found: Quality, prices: np.ndarray, activity: np.ndarray) -> float:
        """The largest factor for the prox-function's weight. It is below 1 once the rows' errors are far the lesser.

        A greater weight favours the rows, and would otherwise grow for ever where their matrix is nearly singular.
        """
        held = np.where(prices > 0, self.root.row_lower, np.where(prices < 0, self.root.row_upper, activity))
        rows = max(found.primal, np.abs(prices) @ np.abs(activity - held) / self.scale.objective_size(found.objective))
        return float(np.clip(np.nan_to_num(np.sqrt(_LOPSIDED * np.divide(rows, found.worst)), nan=1.0), 0.5, 4))

    def gap_allowed(self, found: Quality) -> float:
        """The absolute gap that the tolerance stands for."""
        return self.settings.tol * self.scale.objective_size(found.objective if np.isfinite(found.objective) else 0)

    def report(self, state: Any, found: Quality, prices: np.ndarray, barrier: float, step: float) -> tuple[Any, Report]:
        """Count an iteration. `state.watch` is the iterations so far, the least error, and when it last fell."""
        count, least, when = state.watch
        if found.worst < 0.9 * least:
            least, when = found.worst, count
        idle = 0 if self.settings.textbook else count - when
        broken = not np.isfinite(prices).all()
        doubtful, stalled = idle > max(self.patience, when), idle > 5 * max(self.patience, when)
        report = Report(found, Point(NONE, prices), barrier, step, bool(doubtful or broken), bool(stalled or broken))
        return state._replace(watch=np.array([count + 1, least, when])), report


def new_watch() -> np.ndarray:
    return np.array([0, np.inf, 0])


def next_theta(theta: float) -> float:
    """Nesterov's sequence: (1 - next) / next^2 = 1 / theta^2."""
    return float(theta * (np.sqrt(theta**2 + 4) - theta) / 2)
