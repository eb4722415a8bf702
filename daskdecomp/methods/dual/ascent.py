"""The default setting of the gradient methods: dual ascent in stages, with the smoothing recentred between them.

A stage maximises the dual of f(x) + rho |x - centre|^2 / 2 (+ a barrier), whose gradient is Lipschitz. It ends when
the coupling residual is small beside the distance from the centre, and x becomes the next centre. That is an inexact
proximal-point method, so rho need not vanish, and the steps stay long at any tolerance.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels.subproblems.form import Subproblem, dual_step, logarithms
from daskdecomp.methods.base import Report
from daskdecomp.methods.dual import blocks
from daskdecomp.methods.dual.base import WARM, DualMethod, new_watch
from daskdecomp.methods.dual.blocks import NONE, Centre
from daskdecomp.methods.measure import Quality
from daskdecomp.model.partition import Point

# A stage ends when the residual is this many times smaller than the move in x.
_RATIO = 8.0
_LONG_STAGE, _MEMORY = 50, 10


class Query(NamedTuple):
    prices: np.ndarray
    rho: float
    barrier: float
    accuracy: float
    recentre: bool


class State(NamedTuple):
    prices: np.ndarray
    activity: np.ndarray
    """The blocks' answer to `prices`."""
    values: np.ndarray
    """The dual function at the stage's last few prices."""
    moved: float
    """The answer's distance from the centre."""
    residual: float
    """The coupling residual that the stage began with."""
    room: float
    """The most that rho may grow."""
    gap: float
    """What the barrier may add to the gap."""
    lead: np.ndarray
    """The last gradient step, before momentum."""
    origin: np.ndarray
    """The prices that the stage began with."""
    rho: float
    barrier: float
    curvature: float
    """That of the dual function along the last steps, as a share of its bound."""
    run: int
    """Steps since momentum was last reset."""
    age: int
    """Iterations of this stage."""
    watch: np.ndarray


def _answer_prices(part: Part, totals: Totals, query: Query, unit: float) -> None:
    data, metric = part.data, part["shape"].metric
    if query.recentre:
        part["centre"] = Centre(part["iterate"].x)
    centre, pull = part["centre"].x, blocks.pull_of(data, query.prices)
    point = blocks.answer(part, totals, Subproblem(pull, query.rho * metric, centre, query.barrier, query.accuracy))
    blocks.offer(part, totals, point, query.prices, unit)
    totals.add("moved", float(metric @ (point.x - centre) ** 2))
    totals.add("barrier", logarithms(point.x, data.lower, data.upper) if query.barrier else 0.0)


class Ascent(DualMethod):
    """Each stage takes `plain_steps` gradient steps of spectral length, and then steps with momentum."""

    state_type = State
    plain_steps: ClassVar[float] = 0
    with_barrier: ClassVar[bool] = False

    def start(self, warm: Point | None) -> tuple[State, Report]:
        prices = self.begin(warm)
        rho, barrier = self.cost * self.n / self.radius**2, 0.01 * self.cost * self.with_barrier
        if warm is not None:
            rho, barrier = WARM * rho, self.settings.tol * barrier
        state = State(prices, NONE, NONE, 0.0, 0.0, 1.0, 0.0, prices, prices, rho, barrier, 1.0, 0, 0, new_watch())
        return self._open_stage(state, 1e-8 * rho * self.radius**2 / self.n, False)

    def step(self, state: State) -> tuple[State, Report]:
        safe = state.rho * self.steps
        residual = self.price_norm(dual_step(state.prices, state.activity, self.root, safe) - state.prices) / state.rho
        accuracy = 0.01 * state.rho * max(residual, state.moved / _RATIO) ** 2 / self.n
        if state.age == 0:
            state = state._replace(residual=residual)
        # A residual that has not halved may be small only because few variables can move.
        solved = _RATIO * residual <= state.moved * (1 if residual <= 0.5 * state.residual else 1e-3)
        if solved or state.age > max(_LONG_STAGE, 0.3 * state.watch[0]):
            return self._open_stage(self._rebalanced(state), accuracy, True)
        return self._climb(state, accuracy)

    def _rebalanced(self, state: State) -> State:
        """Move rho towards the ratio of the stage's moves in the prices and in x, and lower the barrier."""
        ratio = self.price_norm(state.prices - state.origin) / (_RATIO * state.rho * max(state.moved, 1e-300))
        typical = self.cost * self.n / self.radius**2
        rho = np.clip(
            state.rho * np.clip(np.sqrt(np.nan_to_num(ratio)), 0.3, state.room), 1e-9 * typical, 1e12 * typical
        )
        barrier = min(state.barrier, state.gap / max(self.bounds, 1))
        return state._replace(rho=float(rho), barrier=barrier)

    def _ask(self, state: State, prices: np.ndarray, accuracy: float, recentre: bool) -> tuple[State, Quality]:
        query = Query(prices, state.rho, state.barrier, accuracy, recentre)
        totals = self.round(_answer_prices, query, self.scale.unit)
        activity, found = totals["activity"][0], self.verdict(totals, prices)
        smoothing = state.rho * totals["moved"] / 2 + state.barrier * totals["barrier"]
        value = found.objective + smoothing - prices @ activity + self.support(prices)
        gap = 0.003 * self.gap_allowed(found) * np.clip(found.worst / self.settings.tol, 1, 1 / self.settings.tol)
        values, moved = np.append(state.values[1 - _MEMORY :], value), float(np.sqrt(totals["moved"]))
        state = state._replace(room=self.room_to_smooth(found, prices, activity))
        return state._replace(prices=prices, activity=activity, values=values, moved=moved, gap=float(gap)), found

    def _open_stage(self, state: State, accuracy: float, recentre: bool) -> tuple[State, Report]:
        state = state._replace(values=NONE, lead=state.prices, origin=state.prices, run=0, age=0)
        state, found = self._ask(state, state.prices, accuracy, recentre)
        return self.report(state, found, state.prices, state.barrier, 0.0)

    def _climb(self, state: State, accuracy: float) -> tuple[State, Report]:
        """One step, shortened until the dual function is no lower than it has lately been."""
        plain, curvature, run = state.age < self.plain_steps, state.curvature, state.run
        while True:
            lead = dual_step(state.prices, state.activity, self.root, state.rho * self.steps / curvature)
            if plain or (lead - state.prices) @ ((lead - state.lead) / self.steps) < 0:
                run = 0
            prices = self.signed(lead + run / (run + 3) * (lead - state.lead))
            after, found = self._ask(state, prices, accuracy, False)
            change, response = prices - state.prices, state.rho * (after.activity - state.activity)
            along = max(float(change @ response), 1e-300)
            least = state.values.min()
            if after.values[-1] >= least - 1e-12 * abs(least) - accuracy * self.n or (curvature == 1 and run == 0):
                break
            curvature, run = min(max(4 * curvature, along / max(self.price_norm(change) ** 2, 1e-300)), 1.0), 0
        # The two spectral estimates of Barzilai and Borwein. Momentum needs the larger, and needs it to last.
        low, high = along / max(self.price_norm(change) ** 2, 1e-300), float(response**2 @ self.steps) / along
        estimate = (
            max(low if state.age % 2 else high, 0.1 * curvature)
            if plain
            else max(high, (0.3 if high < 0.1 * curvature else 0.8) * curvature)
        )
        after = after._replace(lead=lead, curvature=float(np.clip(estimate, 1e-12, 1)), run=run + 1, age=state.age + 1)
        return self.report(after, found, prices, state.barrier, 1 / curvature)


class BarrierMomentum(Ascent):
    with_barrier = True


class BarrierSpectral(BarrierMomentum):
    plain_steps = np.inf


class BarrierSwitching(BarrierMomentum):
    plain_steps = 20
