"""Algorithms 4.1 and 5.2 of Tran-Dinh, Necoara and Diehl, "Fast inexact decomposition algorithms".

They keep f(x) + dist(Ax, rows)^2 / (2 beta2) below the dual function smoothed by beta1, while both betas fall.
The default setting scales the problem, and restarts with both smoothings centred on the latest point.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels.subproblems import planning
from daskdecomp.kernels.subproblems.form import Subproblem, dual_step
from daskdecomp.methods.base import Report
from daskdecomp.methods.dual import blocks
from daskdecomp.methods.dual.base import WARM, DualMethod, new_watch
from daskdecomp.methods.dual.blocks import NONE, Centre
from daskdecomp.model.partition import Point

# The paper's delta_0, and the least accuracy that it asks of a block.
DELTA, _FINEST = 1e-3, 1e-10
# A variable without two bounds is taken to stay within this many times its typical size.
_CONFINED = 10.0
_SHORTEST_STAGE = 4


class State(NamedTuple):
    prices: np.ndarray
    """The paper's y-bar, with the opposite sign. Its x-bar is the iterate."""
    activity: np.ndarray
    origin: np.ndarray
    """The centre of the prices' smoothing."""
    beta1: float
    beta2: float
    tau: float
    balance: float
    """The stage's first beta1."""
    errors: np.ndarray
    """The first and the last error of the stage."""
    moved: float
    """The distance of the blocks' last answer from their centre."""
    room: float
    """The most that `balance` may grow."""
    age: int
    watch: np.ndarray


class Query(NamedTuple):
    prices: np.ndarray
    beta1: float
    tau: float
    accuracy: float


def _measure_pieces(part: Part, totals: Totals, m: int) -> None:
    data, shape = part.data, part["shape"]
    piece = planning.piece_members(data)[0]
    norms = planning.coupling_norms(data)
    part["norms"] = np.where(norms > 0, norms, norms.max() or 1.0)  # an uncoupled piece needs some curvature too
    totals.add("sum", float(np.sum(norms / np.bincount(piece)[piece])))
    totals.max("largest", norms.max())
    loose = planning.softening(data.lower, data.upper, shape.extent) > 0
    totals.add("spread", float(np.sum(np.where(loose, _CONFINED * shape.extent, shape.extent) ** 2)) / 2)
    blocks.add_activity(data, shape.middle, totals.array("middle", m))


def _pull_norm(part: Part, totals: Totals, vector: np.ndarray) -> None:
    totals.add("squares", float(np.sum(blocks.pull_of(part.data, vector) ** 2)))


def _smoothed_answer(part: Part, totals: Totals, query: Query) -> Point:
    metric, centre, pull = part["shape"].metric, part["centre"].x, blocks.pull_of(part.data, query.prices)
    point = blocks.answer(part, totals, Subproblem(pull, query.beta1 * metric, centre, 0.0, query.accuracy))
    blocks.add_activity(part.data, point.x, totals.array("answer", query.prices.size))
    totals.add("moved", float(metric @ (point.x - centre) ** 2))
    return point


def _recentre(part: Part, totals: Totals) -> None:
    x = part["inner"].x[: part.data.n]
    totals.add("moved", float(part["shape"].metric @ (x - part["centre"].x) ** 2))
    part["centre"] = Centre(x)


def _dual_scheme(part: Part, totals: Totals, query: Query, unit: float) -> None:
    blocks.offer(
        part, totals, blocks.averaged(part, _smoothed_answer(part, totals, query), query.tau), query.prices, unit
    )


def _look_ahead(part: Part, totals: Totals, query: Query) -> None:
    part["ahead"] = blocks.averaged(part, _smoothed_answer(part, totals, query), query.tau).x


def _primal_scheme(
    part: Part, totals: Totals, prices: np.ndarray, stiffness: float, accuracy: float, unit: float
) -> None:
    weight = stiffness * (part["norms"] if "norms" in part else part["shape"].metric)
    problem = Subproblem(blocks.pull_of(part.data, prices), weight, part["ahead"], 0.0, accuracy)
    blocks.offer(part, totals, blocks.answer(part, totals, problem), prices, unit)
    part.drop("ahead")


class ExcessiveGap(DualMethod):
    """Algorithm 4.1. Unscaled, with the paper's constants, `steps` is 1 and `L` is L_A. Scaled, L is 1."""

    state_type = State
    first_tau: ClassVar[float] = (5**0.5 - 1) / 2
    alpha: ClassVar[float] = 0.75
    """The paper's alpha*: the least value of the prox-function, as a share of the largest."""

    def prepare(self) -> None:
        super().prepare()
        self.L = self.lipschitz = self.blocks = 1.0
        if self.settings.textbook:
            totals = self.round(_measure_pieces, self.m)
            self.steps, self.blocks = np.ones(self.m), float(self.pieces)
            self.L, self.lipschitz = self.pieces * float(totals["largest"]) or 1.0, totals["sum"] or 1.0
            self.D = totals["spread"] / (1 - self.alpha)
            self.norm = np.sqrt(self.gram_norm(self.steps, 100, 1e-6))
            residual = totals["middle"] - np.clip(totals["middle"], self.root.row_lower, self.root.row_upper)
            self.C = self.norm**2 * np.sqrt(2 * self.D) + np.sqrt(self.round(_pull_norm, residual)["squares"])

    def start(self, warm: Point | None) -> tuple[State, Report]:
        prices = self.begin(warm)
        beta = np.sqrt(self.L) if self.settings.textbook else self.cost * self.n / self.radius**2
        beta *= 1.0 if warm is None or self.settings.textbook else WARM
        return self._open_stage(
            State(prices, NONE, prices, 0.0, 0.0, 0.0, beta, NONE, self.radius, 1.0, 0, new_watch())
        )

    def step(self, state: State) -> tuple[State, Report]:
        first, last = state.errors
        due = last < 0.15 * first or state.age > 0.3 * state.watch[0]
        if due and state.age >= _SHORTEST_STAGE and not self.settings.textbook:
            moved, shift = np.sqrt(self.round(_recentre)["moved"]), self.price_norm(state.prices - state.origin)
            ratio = shift / (state.balance * moved) if moved else 16.0 if shift else 1.0
            balance = state.balance * np.clip(np.sqrt(ratio), 0.25, state.room)
            return self._open_stage(state._replace(origin=state.prices, balance=float(balance)))
        return self._iterate(state)

    def _iterate(self, state: State) -> tuple[State, Report]:
        """The scheme (33) with two dual steps, and the updates (35) and (38)."""
        tau, beta1, beta2 = state.tau, state.beta1, state.beta2
        prices = (1 - tau) * state.prices + tau * self._penalty_prices(state, state.activity, beta2)
        totals = self.round(_dual_scheme, Query(prices, beta1, tau, self._dual_accuracy(state)), self.scale.unit)
        alpha = min(self.alpha + totals["moved"] / (2 * self.D), 1.0) if self.settings.textbook else self.alpha
        kept = 1 - alpha * tau
        state = state._replace(
            prices=dual_step(prices, totals["answer"], self.root, beta1 * self.steps / self.lipschitz),
            beta1=kept * beta1,
            beta2=(1 - tau) * beta2,
            tau=float(tau * (np.sqrt((kept * tau) ** 2 + 4 * kept) - kept * tau) / 2),
            moved=float(np.sqrt(totals["moved"])),
        )
        return self._arrive(state, totals, prices)

    def _open_stage(self, state: State) -> tuple[State, Report]:
        """The starting point (30)."""
        beta, origin = state.balance, state.origin
        state = state._replace(beta1=beta, beta2=self.L / beta, tau=self.first_tau, errors=NONE, age=-1)
        C0 = beta * (np.sqrt(self.pieces) * self.C / self.L + self.pieces / 2) if self.settings.textbook else 1.0
        totals = self.round(
            _dual_scheme, Query(origin, beta, 1.0, self._accuracy(state, DELTA / C0, beta)), self.scale.unit
        )
        prices = dual_step(origin, totals["answer"], self.root, beta * self.steps / self.lipschitz)
        return self._arrive(state._replace(prices=prices, moved=float(np.sqrt(totals["moved"]))), totals, origin)

    def _arrive(self, state: State, totals: Totals, prices: np.ndarray) -> tuple[State, Report]:
        found = self.verdict(totals, prices)
        errors = np.array([state.errors[0] if state.errors.size else found.worst, found.worst])
        state = state._replace(activity=totals["activity"][0], errors=errors, age=state.age + 1)
        if not self.settings.textbook:
            state = state._replace(room=self.room_to_smooth(found, prices, state.activity))
        return self.report(state, found, prices, state.beta1, state.tau)

    def _penalty_prices(self, state: State, activity: np.ndarray, beta2: float) -> np.ndarray:
        """y*(x; beta2) of (15)."""
        return dual_step(state.origin, activity, self.root, self.steps / beta2)

    def _dual_accuracy(self, state: State) -> float:
        if not self.settings.textbook:
            return self._accuracy(state, 0.0, state.beta1)
        tau, far = state.tau, self.C / state.beta2 + self.norm * np.linalg.norm(state.prices)
        Q = tau * state.beta1 * self.pieces / 2
        Q += np.sqrt(self.pieces) * (state.beta1 * self.C / self.L + (1 - tau) * tau * far)
        return self._accuracy(state, tau * DELTA / Q, state.beta1)

    def _accuracy(self, state: State, distance: float, modulus: float) -> float:
        """For each variable, the error (20) in the objective that keeps a block within `distance` of its solution."""
        if self.settings.textbook:
            return modulus * np.clip(distance, _FINEST, 1) ** 2 / 2 * self.pieces / self.n
        return state.beta1 * (0.03 * state.tau * state.moved) ** 2 / self.n


class Switching(ExcessiveGap):
    """Algorithm 5.2: even iterations take the scheme (50) with two primal steps."""

    first_tau = 0.5

    def _iterate(self, state: State) -> tuple[State, Report]:
        if state.age % 2:
            return super()._iterate(state)
        tau, beta2, distance = state.tau, (1 - state.tau) * state.beta2, 0.0
        if self.settings.textbook:
            R = 2 * (1 - tau) * state.beta1 * np.sqrt(2 * self.D * self.pieces) + self.pieces * self.lipschitz / (
                2 * beta2
            )
            distance = tau * DELTA / R
        accuracy = self._accuracy(state, distance, state.beta1)
        ahead = self.round(_look_ahead, Query(state.prices, state.beta1, tau, accuracy))
        prices = self._penalty_prices(state, (1 - tau) * state.activity + tau * ahead["answer"], beta2)
        accuracy = self._accuracy(state, distance, self.lipschitz / beta2)
        totals = self.round(_primal_scheme, prices, self.blocks / beta2, accuracy, self.scale.unit)
        state = state._replace(
            prices=(1 - tau) * state.prices + tau * prices,
            beta1=(1 - tau) * state.beta1,
            beta2=beta2,
            tau=tau / (tau + 1),
            moved=float(np.sqrt(ahead["moved"])),
        )
        return self._arrive(state, totals, prices)
