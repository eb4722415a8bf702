"""The path-following gradient methods of Tran Dinh, Necoara and Diehl (2014): Algorithms 1 and 2, and Remark 6.

The paper solves the dual for some positive barrier t and stops. Here, if the problem is solved for t and the
stopping test still fails, t is divided by ten and the algorithm begins again from its prices.
"""

from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels.products import squares
from daskdecomp.kernels.subproblems import planning
from daskdecomp.kernels.subproblems.form import Subproblem
from daskdecomp.methods.base import Report
from daskdecomp.methods.dual import ascent, blocks
from daskdecomp.methods.dual.barrier import Barrier
from daskdecomp.methods.dual.base import DualMethod, new_watch, next_theta
from daskdecomp.methods.measure import Quality
from daskdecomp.model.partition import Point

# With more coupling rows than this, the trace stands in for the largest eigenvalue in the local norm (19).
_EXACT_NORM_UP_TO = 2000


class Answer(NamedTuple):
    """The smoothed dual at some prices. The paper minimises minus `value`."""

    value: float
    gradient: np.ndarray
    local_norm: float
    """c_A."""
    barrier_value: float
    """c_F."""
    prices: np.ndarray
    quality: Quality

    @property
    def gain(self) -> float:
        """omega(lambda / c_A): the least that a step gains, in units of the barrier."""
        ratio = float(np.linalg.norm(self.gradient)) / self.local_norm
        return float(ratio - np.log1p(ratio))


class State(NamedTuple):
    prices: np.ndarray
    """The paper's y."""
    ahead: np.ndarray
    """Its v, where the next gradient is taken."""
    barrier: float
    cut: float
    """The next sigma of (32), or 0 under the safeguard (33)."""
    ceiling: float
    """The safeguard's bound on c_F."""
    theta: float
    """0 while Algorithm 1 runs."""
    norm_bound: float
    """Algorithm 2's c-hat."""
    watch: np.ndarray


def _place_barrier(part: Part, totals: Totals, m: int) -> None:
    data = part.data
    part["barrier"] = barrier = Barrier.of(data.lower, data.upper, part["shape"].extent)
    centre, (_, members, starts) = barrier.minimiser(0.0), planning.piece_members(data)
    counts = np.add.reduceat((np.isfinite([data.lower, data.upper]).sum(axis=0).clip(1))[members], starts[:-1])
    totals.add("kappa", float(np.sum(counts + 2 * np.sqrt(counts))))
    blocks.add_activity(data, centre, totals.array("answer", m))
    _add_barrier(part, totals, centre, m, True)


def _add_barrier(part: Part, totals: Totals, x: np.ndarray, m: int, with_norm: bool) -> None:
    data, barrier = part.data, part["barrier"]
    totals.add("barrier", barrier.value(x))
    if with_norm and m > _EXACT_NORM_UP_TO:
        totals.add("trace", float(squares(data.A, barrier.inverse_hessian(x), True).sum()))
    elif with_norm:
        gram = (data.A * barrier.inverse_hessian(x)) @ data.A.T
        rows = np.ix_(data.coupling_rows, data.coupling_rows)
        totals.array("gram", (m, m))[rows] += gram.toarray() if sp.issparse(gram) else gram


def _answer_on_path(part: Part, totals: Totals, y: np.ndarray, offered: np.ndarray, rules: tuple) -> None:
    barrier, (t, with_norm, unit) = part["barrier"], rules
    problem = Subproblem(blocks.pull_of(part.data, y), t * barrier.softening, barrier.anchor, t, 0.0)
    point = blocks.answer(part, totals, problem)
    blocks.offer(part, totals, point, offered, unit)
    _add_barrier(part, totals, point.x, y.size, with_norm)


class PathGradient(DualMethod):
    """Algorithm 1 with the safeguard (33). Each inequality row has a slack, which is a block of its own."""

    state_type = State
    default: ClassVar[type[DualMethod] | None] = ascent.BarrierSpectral
    smoothing = "barrier"

    def prepare(self) -> None:
        super().prepare()
        matrix = 8.0 * self.m**2 * (self.m <= _EXACT_NORM_UP_TO)
        self.engine.require(3 * matrix, 3 * matrix, "the matrix of the local norm")
        self.slacks = Barrier.of(self.root.row_lower, self.root.row_upper, self.reach * self.row_norms)
        totals, centre = self.round(_place_barrier, self.m), self.slacks.minimiser(0.0)
        self.least_barrier = totals["barrier"] + self.slacks.value(centre)
        kappa = totals["kappa"] + 3 * self.slacks.parameter
        self.worst_norm = kappa * self._local_norm(totals, centre) + float(np.linalg.norm(totals["answer"] - centre))

    def start(self, warm: Point | None) -> tuple[State, Report]:
        prices = self.begin(warm)
        return self._open(State(prices, prices, self._first_barrier(), 0.0, 0.0, 0.0, 0.0, new_watch()))

    def _first_barrier(self) -> float:
        """Large, since t halves at each step while x stays at the analytic centre, and the steps shrink with it."""
        return 3 * self.cost * np.sqrt(self.n)

    def _open(self, state: State) -> tuple[State, Report]:
        answer = self.evaluate(state.prices, state.barrier)
        ceiling = 99 * answer.gain
        state = state._replace(ahead=state.prices, cut=_cut(answer, ceiling), ceiling=ceiling, theta=0.0)
        return self.report(state, answer.quality, answer.prices, state.barrier, 0.0)

    def step(self, state: State) -> tuple[State, Report]:
        after, answer, length = self._accelerated(state) if state.theta else self._plain(state)
        allowed = max(self.gap_allowed(answer.quality), 0.1 * after.barrier * self.bounds)
        residual = np.abs(answer.gradient)
        settled = (
            residual @ np.abs(state.ahead) <= 0.3 * allowed and np.linalg.norm(residual) <= 0.01 * answer.local_norm
        )
        lesser = answer.quality.primal <= 0.3 * answer.quality.worst and answer.quality.worst > self.settings.tol
        if settled and lesser and after.barrier > 1e-14 * self.cost:
            return self._open(after._replace(barrier=after.barrier / 10))
        return self.report(after, answer.quality, answer.prices, after.barrier, length)

    def _plain(self, state: State) -> tuple[State, Answer, float]:
        """Steps 1 to 6 of Algorithm 1. Step 1 uses the last iterate's values; a cut too deep for (31) is redone."""
        cut = state.cut
        while True:
            t = (1 - cut) * state.barrier
            answer = self.evaluate(state.prices, t)
            if not 2 * cut * answer.barrier_value > (1 - cut) * answer.gain:
                break
            cut = min(_cut(answer, np.inf), 0.9 * cut)
        length = t / (answer.local_norm * (answer.local_norm + float(np.linalg.norm(answer.gradient))))
        prices = state.prices + length * answer.gradient
        return state._replace(prices=prices, ahead=prices, barrier=t, cut=_cut(answer, state.ceiling)), answer, length

    def _accelerated(self, state: State) -> tuple[State, Answer, float]:
        """Steps 2 to 6 of Algorithm 2."""
        t, theta = state.barrier, state.theta
        answer = self.evaluate(state.ahead, t, state.norm_bound < self.worst_norm)
        size = float(np.linalg.norm(answer.gradient))
        bound = min(max(state.norm_bound, answer.local_norm, size), max(self.worst_norm, size))
        length, following = t / (bound * (bound + size)), next_theta(theta)
        prices = state.ahead + length * answer.gradient
        r = (state.ahead - (1 - theta) * state.prices) / theta + t / (2 * bound**2 * theta) * answer.gradient
        ahead = (1 - following) * prices + following * r
        return state._replace(prices=prices, ahead=ahead, theta=following, norm_bound=bound), answer, length

    def evaluate(self, y: np.ndarray, t: float, with_norm: bool = True) -> Answer:
        """Solve (9) for every block. Without the local norm, its bound c-hat takes its place."""
        offered, slack = self.signed(y), self.slacks.minimiser(y / t)
        totals = self.round(_answer_on_path, y, offered, (t, with_norm, self.scale.unit))
        gradient, found = slack - totals["activity"][0], self.verdict(totals, offered)
        barrier = max(totals["barrier"] + self.slacks.value(slack) - self.least_barrier, 0.0)
        norm = self._local_norm(totals, slack) if with_norm else self.worst_norm
        return Answer(found.objective + y @ gradient + t * barrier, gradient, norm, barrier, offered, found)

    def _local_norm(self, totals: Totals, slack: np.ndarray) -> float:
        own = self.slacks.inverse_hessian(slack)
        if self.m > _EXACT_NORM_UP_TO:
            return float(np.sqrt(totals["trace"] + own.max())) or 1.0
        return float(np.sqrt(planning.spectrum(np.nan_to_num(totals["gram"] + np.diag(own)))[1])) or 1.0


def _cut(answer: Answer, ceiling: float) -> float:
    gain = answer.gain
    return gain / (2 * (gain + answer.barrier_value)) if gain > 0 and answer.barrier_value <= ceiling else 0.0


class Fast(PathGradient):
    """Algorithm 2, with t = epsilon as in Remark 5 and the worst-case constant c-hat."""

    default = ascent.BarrierMomentum

    def _first_barrier(self) -> float:
        return self.settings.tol * self.scale.unit

    def _open(self, state: State) -> tuple[State, Report]:
        state, report = super()._open(state)
        return state._replace(theta=1.0, norm_bound=self.worst_norm), report


class Switching(PathGradient):
    """Remark 6: Algorithm 1 until the gradient is within c_A, then Algorithm 2 with c-hat the largest c_A since."""

    default = ascent.BarrierSwitching

    def _plain(self, state: State) -> tuple[State, Answer, float]:
        state, answer, length = super()._plain(state)
        if np.linalg.norm(answer.gradient) <= answer.local_norm:
            state = state._replace(theta=1.0, norm_bound=answer.local_norm)
        return state, answer, length
