"""The path-following Newton methods of Tran Dinh, Necoara, Savorgnan and Diehl (2013): Algorithms 1, 2 and 3.

Each block is solved for its point on the barrier path, and the prices take a Newton step on the smoothed dual.
The default setting cuts the barrier tenfold along the path's tangent, and recentres with a line search.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from daskdecomp.engine.totals import Totals
from daskdecomp.kernels.subproblems.form import Inner, distances
from daskdecomp.kernels.subproblems.newton import SOFTNESS
from daskdecomp.methods.base import Report
from daskdecomp.methods.coupling import CouplingSystem
from daskdecomp.methods.dual import newton_passes as passes
from daskdecomp.methods.dual.barrier import Barrier
from daskdecomp.methods.dual.base import DualMethod, new_watch
from daskdecomp.methods.dual.blocks import NONE
from daskdecomp.model.partition import Point

_EXACT, _LOOSE = 1e-10, 0.1
_CUT, _TO_BOUNDARY, _BACKTRACKS = 0.1, 0.9, 20


class Constants(NamedTuple):
    """The paper's beta_*, beta^*, beta, Delta-bar and Delta-bar^* for one inner accuracy, and phase 1's accuracy."""

    first_root: float
    second_root: float
    beta: float
    shift: float
    exact_shift: float
    first_accuracy: float


def constants(delta: float) -> Constants:
    """From the cubic (4.16), Theorem 4.3, (4.21) and Algorithm 2. With delta = 0 they are those of Algorithm 3."""
    p, kept = delta * ((1 - delta) ** -2 + 2 / (1 - delta)), 1 - delta
    cubic = [kept, p - 3 - 2 * delta**2 + 2 * delta, kept * ((1 + delta) ** 2 - p), -2 * delta * kept**2]
    first, second, _ = np.sort(np.roots(cubic).real).tolist()
    beta = second / 4
    theta = ((p**2 + 4 * (kept * beta - 2 * delta)) ** 0.5 - p) / 2
    shift = (theta * (kept - beta) - beta) / (1 + 2 * theta)
    room = kept * shift - delta
    exact_shift = (room + 1 - ((room - 1) ** 2 + 4 * delta) ** 0.5) / 2
    return Constants(
        first, second, beta, shift, exact_shift, bool(delta) * beta / (2 + beta + 2 * (1 + beta) ** 0.5) / 2
    )


def damped_length(decrement: float, delta: float) -> float:
    """The step (4.35), which is 1 / (1 + decrement) when the blocks are solved exactly."""
    kept = (1 - delta) * decrement
    return (kept - 2 * delta + (kept**2 - 4 * delta * decrement) ** 0.5) / (2 * decrement * (1 + decrement))


class Centred(NamedTuple):
    """The smoothed dual at some prices and barrier."""

    value: float
    newton: np.ndarray
    decrement: float
    slack: np.ndarray
    totals: Totals


class State(NamedTuple):
    prices: np.ndarray
    barrier: float
    """The blocks were last solved for these two."""
    change: np.ndarray
    aim: float
    length: float
    """The prices go `length` times `change`, and the barrier that share of the way to `aim`."""
    value: float
    decrement: float
    on_path: bool
    """Whether the textbook's first phase is over."""
    watch: np.ndarray


class PathNewton(DualMethod):
    """Algorithm 1, with Algorithm 2 as its first phase."""

    state_type = State
    slots: ClassVar = {"iterate": Point, "inner": Inner, "direction": Inner}
    smoothing = "newton"
    also_takes: ClassVar = set()
    patience = 40
    delta: ClassVar[float] = 0.01

    def prepare(self) -> None:
        super().prepare()
        self.system, self.constants = CouplingSystem(self.engine, self.root), constants(self.delta)
        work = self.round(passes.plan_border, self.system.form.kind != "cg")["work"]
        self.engine.require(task_bytes=work, purpose="the factor of its largest block")
        self.slacks = Barrier.of(self.root.row_lower, self.root.row_upper, self.reach * self.row_norms)
        self.nu = max(self.bounds + self.slacks.parameter, 1)
        root, shift = np.sqrt(self.nu), self.constants.exact_shift
        self.sigma = float(shift / (root + (root + 1) * shift))

    def start(self, warm: Point | None) -> tuple[State, Report]:
        prices = self.begin(warm)
        barrier = self.cost * (0.01 if prices.any() else 1.0)
        return self.step(State(prices, barrier, 0 * prices, barrier, 0.0, -np.inf, np.inf, False, new_watch()))

    def step(self, state: State) -> tuple[State, Report]:
        return self._short_step(state) if self.settings.textbook else self._long_step(state)

    def _short_step(self, state: State) -> tuple[State, Report]:
        prices, t = state.prices + state.length * state.change, state.barrier * (1 - self.sigma * state.on_path)
        delta = self.delta if state.on_path else self.constants.first_accuracy
        at = self.evaluate(prices, t, delta or _EXACT, state.length)
        arrived = at.decrement <= self.constants.beta
        length = 1.0 if state.on_path else 0.0 if arrived else damped_length(at.decrement, delta)
        state = state._replace(prices=prices, barrier=t, on_path=bool(state.on_path or arrived))
        state, report, _ = self._follow(state, at, at.newton, t)
        return state._replace(length=length), report._replace(step=length)

    def _long_step(self, state: State) -> tuple[State, Report]:
        length, distance = state.length, _LOOSE if self.delta else _EXACT
        for _ in range(_BACKTRACKS):
            prices, t = state.prices + length * state.change, state.barrier + length * (state.aim - state.barrier)
            at = self.evaluate(prices, t, distance, length)
            gain = t * (0.01 * length * state.decrement**2 - distance) - 1e-13 * abs(state.value)
            sound = np.isfinite(at.decrement) and (t < state.barrier or at.value >= state.value + gain)
            if sound or length == 0:
                break
            length *= 0.4
        change, aim = at.newton, t
        if at.decrement**2 <= max(1, 0.05 * self.nu) and t > 1e-15 * self.cost:
            aim = _CUT * t
            give = self.slacks.inverse_hessian(at.slack)
            change = change + (aim - t) * self._solve(give * prices / t**2 - at.totals["tangent"], t)
        state, report, crossing = self._follow(state._replace(prices=prices, barrier=t), at, change, aim)
        fraction = _TO_BOUNDARY if aim == t else 1 - _CUT / 2
        return state._replace(length=fraction / max(crossing, fraction)), report._replace(step=length)

    def evaluate(self, prices: np.ndarray, t: float, distance: float, length: float = 0.0) -> Centred:
        """Solve the blocks to `distance` in all, and find the Newton direction and decrement (4.5)."""
        self.system.release()
        query = passes.Query(prices, t, distance / np.sqrt(len(self.engine.catalog.entries)), length)
        totals, slack = self.round(passes.centre_blocks, query, self.system.form), self.slacks.minimiser(prices / t)
        softness = SOFTNESS * t * (self.reach * self.row_norms / self.cost) ** 2
        self.system.factorise(totals, NONE, self.slacks.inverse_hessian(slack) / t + softness, None)
        gradient = slack - totals["answer"] - softness * prices
        value = totals["value"] + prices @ (gradient + softness * prices / 2) + t * self.slacks.value(slack)
        if not self.settings.textbook:  # the paper's gradient (4.3) leaves out what the blocks have yet to move
            gradient = gradient - totals["correction"]
        newton = self._solve(gradient, t)
        return Centred(float(value), newton, float(np.sqrt(abs(newton @ gradient) / t)), slack, totals)

    def _solve(self, b: np.ndarray, t: float) -> np.ndarray:
        allowed = (1e-10 if self.settings.textbook else 1e-4) * np.linalg.norm(b / self.row_norms)
        return self.system.solve(
            b,
            lambda vector: self.round(passes.multiply_hessian, vector)["product"],
            lambda residual: bool(np.linalg.norm(residual / self.row_norms) <= allowed),
        )

    def _follow(self, state: State, at: Centred, change: np.ndarray, aim: float) -> tuple[State, Report, float]:
        """Judge the point that a full step predicts. Also returns the largest share of a multiplier that it takes."""
        t, offered = state.barrier, self.signed(state.prices + change)
        totals = self.round(passes.follow_prices, change, offered, (t, aim, self.scale.unit))
        move = self.slacks.inverse_hessian(at.slack) / t * ((aim / t - 1) * state.prices - change)
        gaps = distances(at.slack, self.slacks.lower, self.slacks.upper)
        own = np.where(gaps < np.inf, 1 - aim / t + [move, -move] / gaps, 0).max(initial=0.0)
        state = state._replace(change=change, aim=aim, value=at.value, decrement=at.decrement)
        state, report = self.report(state, self.verdict(totals, offered), offered, t, 0.0)
        report = report._replace(stalled=report.stalled or t < 1e-16 * self.cost)
        return state, report, max(float(totals["crossing"]), float(own))


class Exact(PathNewton):
    """Algorithm 3."""

    delta = 0.0
