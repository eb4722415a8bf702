"""The inexact dual fast gradient-projection method, IDFGP, of Li, Wu, Wu, Long and Wang (2015)."""

from typing import NamedTuple

import numpy as np

from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels import objective
from daskdecomp.kernels.subproblems import planning
from daskdecomp.kernels.subproblems.form import Subproblem, dual_step
from daskdecomp.methods.base import Report
from daskdecomp.methods.dual import blocks
from daskdecomp.methods.dual.ascent import Ascent
from daskdecomp.methods.dual.base import DualMethod, new_watch, next_theta
from daskdecomp.model.partition import Point


class State(NamedTuple):
    prices: np.ndarray
    """The paper's lambda, with the opposite sign."""
    previous: np.ndarray
    theta: float
    previous_theta: float
    bound: float
    """The least bound (28) on the optimal prices' norm so far. It is infinite until a Slater point is met."""
    dual_value: float
    """The best lower bound on the optimum so far."""
    accuracy: float
    """The last iteration's delta."""
    watch: np.ndarray


def _find_moduli(part: Part, totals: Totals, smoothing: float) -> None:
    """Each piece that is not strongly convex gains a prox-function. Adds the pieces' |A_i|^2 / sigma_i."""
    data = part.data
    piece, least = planning.piece_members(data)[0], planning.curvature_range(data)[0]
    part["weight"] = weight = np.where(least > 0, 0.0, smoothing)
    totals.add("lipschitz", float(np.sum(planning.coupling_norms(data) / (least + weight) / np.bincount(piece)[piece])))


def _average_answer(part: Part, totals: Totals, mu: np.ndarray, prices: np.ndarray, rules: tuple) -> None:
    data, (theta, accuracy, unit) = part.data, rules
    if part["inner"].z.size == 0:  # IFG starts from the average
        part["inner"] = part["inner"]._replace(x=part["iterate"].x)
    weight, centre = part["weight"], part["centre"].x
    point = blocks.answer(part, totals, Subproblem(blocks.pull_of(data, mu), weight, centre, 0.0, accuracy))
    blocks.add_activity(data, point.x, totals.array("answer", mu.size))
    totals.add("value", objective.evaluate(data, point.x).value + float(weight @ (point.x - centre) ** 2) / 2)
    blocks.offer(part, totals, blocks.averaged(part, point, theta), prices, unit)


class FastDualGradient(DualMethod):
    """Steps (11) and (12), the average (20), and the inner accuracy (27)."""

    state_type = State
    default = Ascent

    def prepare(self) -> None:
        super().prepare()
        self.epsilon = self.settings.tol * self.scale.unit
        self.lipschitz = self.round(_find_moduli, self.epsilon / self.radius**2)["lipschitz"] or 1.0

    def start(self, warm: Point | None) -> tuple[State, Report]:
        prices = self.begin(warm)
        return self.step(State(prices, prices, 1.0, 1.0, np.inf, -np.inf, 0.0, new_watch()))

    def step(self, state: State) -> tuple[State, Report]:
        theta, length = state.theta, 1 / (2 * self.lipschitz)
        mu = state.prices + theta * (1 / state.previous_theta - 1) * (state.prices - state.previous)
        size = state.bound if state.bound < np.inf else 2 * float(np.linalg.norm(state.prices))
        delta, offered = self.epsilon**1.5 / (2 * max(size, 1.0) * np.sqrt(self.lipschitz)), self.signed(mu)
        totals = self.round(_average_answer, mu, offered, (theta, delta / (2 * self.n), self.scale.unit))
        activity, dual_value, bound = totals["answer"], state.dual_value, state.bound
        if np.array_equal(mu, offered):
            dual_value = max(dual_value, totals["value"] - mu @ activity + self.support(mu) - delta / 2)
        margin = np.minimum(activity - self.root.row_lower, self.root.row_upper - activity).min(initial=np.inf)
        if margin > 0:
            bound = min(bound, (totals["value"] - dual_value) / margin)
        prices = dual_step(mu, activity, self.root, length)
        state = State(prices, state.prices, next_theta(theta), theta, bound, dual_value, delta, state.watch)
        return self.report(state, self.verdict(totals, offered), offered, 0.0, length)
