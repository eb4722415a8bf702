"""The three methods: their state, the choice of rho, and what they report.

The sweep is a chain, and runs on the client. The rounds are the gradients of a large F and the measurements.
"""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from daskdecomp.kernels import gram
from daskdecomp.methods.base import Method, Report, refusal_of_cones
from daskdecomp.methods.bosvs.loops import Inner, Memory, Outcome, Sweep
from daskdecomp.methods.bosvs.smooth import Sample
from daskdecomp.methods.bosvs.splitting import Splitting
from daskdecomp.methods.bosvs.sweeps import Swept, sweep_once
from daskdecomp.methods.measure import measure
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.partition import Point

# An iteration is this many sweeps, or fewer that take this many gradients, so that measuring costs little.
_WORK = 10
_PENALTY_CHANGES = 60


class State(NamedTuple):
    """The blocks' vectors are joined in the order of the sweep."""

    x: np.ndarray
    means: np.ndarray
    """The accelerated loops' a."""
    images: np.ndarray
    multipliers: np.ndarray
    memories: np.ndarray
    rho: float
    error: float
    sweeps: int
    anchor: np.ndarray
    """The images and multipliers when rho was last chosen."""
    changes: int
    trail: np.ndarray
    """The worst error after each iteration."""


class Bosvs(Method):
    state_type = State
    slots: ClassVar = {"iterate": Point}
    iteration_limit = 20_000
    inner_loop: ClassVar[Callable[[Inner], Outcome]]

    @classmethod
    def objection(cls, catalog: Catalog) -> str | None:
        return refusal_of_cones(catalog)

    def prepare(self) -> None:
        self._form = Splitting(self.engine, self.settings.textbook)

    def start(self, warm: Point | None) -> tuple[State, Report]:
        form = self._form
        variables, multipliers = form.variables(warm and form.gathered.collect("warm", warm))
        x, memories = np.concatenate(variables), np.array([Memory() for _ in form.blocks])
        images = np.concatenate([block.A.forward(own) for block, own in zip(form.blocks, variables, strict=True)])
        rho, anchor = self._first_penalty(images, multipliers), np.r_[images, multipliers]
        state = State(x, x, images, multipliers, memories, rho, math.inf, 0, anchor, 0, np.zeros(0))
        return self._report(self.resume(state))

    def resume(self, state: State) -> State:
        blocks, outcomes = self._form.blocks, []
        columns = np.cumsum([block.n for block in blocks[:-1]], dtype=int)
        rows = np.cumsum([block.layout.rows.size for block in blocks[:-1]], dtype=int)
        shares = np.split(state.x, columns), np.split(state.means, columns)
        for block, x, a, memory in zip(blocks, *shares, state.memories, strict=True):
            sample = mean = block.smooth.start_at(x) if block.smooth else Sample(x, x)
            if block.smooth and not np.array_equal(a, x):
                mean = block.smooth.at(a)
            outcomes.append(Outcome(sample, mean, x, 0.0, Memory(*memory.tolist())))
        self.swept = Swept(outcomes, np.split(state.images, rows), state.multipliers, state.multipliers)
        return state

    def step(self, state: State) -> tuple[State, Report]:
        form, textbook = self._form, self.settings.textbook
        budgets = [(block.smooth, block.smooth.evaluations + _WORK) for block in form.blocks if block.smooth]
        for _ in range(1 if textbook else _WORK):
            sweep = Sweep(state.sweeps + 1, state.rho, state.error, textbook)
            self.swept = sweep_once(form, self.swept, sweep, type(self).inner_loop)
            state = state._replace(sweeps=sweep.number, error=self.swept.error(state.rho, textbook))
            state = state if textbook else self._adapt_penalty(state)
            if any(smooth.evaluations >= budget for smooth, budget in budgets):
                break
        outcomes = self.swept.outcomes
        state = state._replace(
            x=np.concatenate([last.sample.x for last in outcomes]),
            means=np.concatenate([last.mean.x for last in outcomes]),
            images=np.concatenate(self.swept.images),
            multipliers=self.swept.multipliers,
            memories=np.array([last.memory for last in outcomes]),
        )
        return self._report(state)

    def _first_penalty(self, images: np.ndarray, multipliers: np.ndarray) -> float:
        """The paper gives no rule for rho, so `textbook` keeps this one throughout."""
        if images.any() and multipliers.any():
            return float(np.linalg.norm(multipliers) / np.linalg.norm(images))
        ratios = [
            gram.mean_eigenvalue(block.smooth.hessian, block.n) / block.gram_size
            for block in self._form.blocks
            if block.smooth and block.gram_size and not block.smooth.streams
        ]
        return 0.1 * max([0.0, *ratios]) or 1.0

    def _adapt_penalty(self, state: State) -> State:
        """Balance the two halves of E, judging the distances still to go by those lately gone.

        rho changes ever more rarely and finitely often, so the paper's theorems hold from the last change on.
        """
        if state.changes >= _PENALTY_CHANGES or state.sweeps < 2 * (1.3**state.changes + state.changes):
            return state
        here, cut = np.concatenate([*self.swept.images, self.swept.multipliers]), [state.images.size]
        primal, dual = map(np.linalg.norm, np.split(here - state.anchor, cut))
        primal_size, dual_size = map(np.linalg.norm, np.split(here, cut))
        rho = state.rho
        if primal > 1e-11 * primal_size or dual > 1e-8 * dual_size:  # else both moves are rounding
            rho *= math.sqrt(np.clip(2.5 * dual / (primal * rho), 1e-3, 1e2))
        return state._replace(rho=rho, anchor=here, changes=state.changes + 1)

    def _report(self, state: State) -> tuple[State, Report]:
        point = self._form.point([outcome.z for outcome in self.swept.outcomes], self.swept.estimate)
        *points, root = self._form.gathered.shares(point)
        quality, root = measure(self.engine, "iterate", root, points)
        trail = np.r_[state.trail, quality.worst]

        def idle(iterations: int) -> bool:
            half, least = trail.size // 2, iterations * (_WORK if self.settings.textbook else 1)
            return trail.size > least and not trail[half:].min() < 0.9 * trail[:half].min()

        broken = not (np.isfinite(point.x).all() and np.isfinite(point.y).all())
        doubtful, stalled = broken or (idle(40) and trail.min() > 1e-4), broken or idle(1000)
        return state._replace(trail=trail), Report(quality, root, 0.0, state.rho, bool(doubtful), stalled)


class Generalised(Bosvs):
    """One linearised step for each block in a sweep."""

    inner_loop = Inner.generalised


class Multistep(Bosvs):
    """Linearised steps until a block's subproblem is solved about as well as the whole problem."""

    inner_loop = Inner.multistep


class Accelerated(Bosvs):
    """As Multistep, with Nesterov's acceleration."""

    inner_loop = Inner.accelerated
