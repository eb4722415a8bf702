"""The three methods: their state, the choice of rho, and what they report.

Each partition sweeps over its own ADMM blocks, in one round, and the client steps the block that ties them.
"""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from daskdecomp.engine.totals import Totals
from daskdecomp.methods.base import Method, Report, refusal_of_cones
from daskdecomp.methods.bosvs.loops import Inner, Outcome, Sweep
from daskdecomp.methods.bosvs.site import Saved
from daskdecomp.methods.bosvs.sites import Sites, kept_apart, require_room
from daskdecomp.methods.bosvs.sweeps import Halfway, Swept, error
from daskdecomp.methods.measure import measure
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.partition import Point

# An iteration is this many sweeps, or fewer that take this many gradients, so that measuring costs little.
_WORK = 10
_PENALTY_CHANGES = 60


class State(NamedTuple):
    """It begins with what is `Saved` of the client's site."""

    x: np.ndarray
    means: np.ndarray
    images: np.ndarray
    multipliers: np.ndarray
    memories: np.ndarray
    anchor: np.ndarray
    rho: float
    error: float = math.inf
    sweeps: int = 0
    changes: int = 0
    errors: np.ndarray = np.zeros(0)
    """The worst error after each iteration."""
    apart: np.ndarray = np.zeros(0, np.int64)
    """The partitions that are sites of their own. A run goes on as it began."""


class Bosvs(Method):
    state_type = State
    slots: ClassVar = {"iterate": Point, "saved": Saved}
    iteration_limit = 20_000
    inner_loop: ClassVar[Callable[[Inner], Outcome]]

    @classmethod
    def objection(cls, catalog: Catalog) -> str | None:
        return refusal_of_cones(catalog)

    @property
    def swept(self) -> Swept | Halfway:
        """Where the client's blocks stand."""
        return self._sites.own.swept

    def prepare(self) -> None:
        """The sites are made later, since in a resumed run the state says which they are."""
        self._apart = kept_apart(self.engine.catalog)
        require_room(self.engine, self._apart)

    def start(self, warm: Point | None) -> tuple[State, Report]:
        self._sites = sites = Sites(self.engine, self.settings.textbook, self._apart, warm=warm)
        return self._report(State(*sites.own.saved, _first_penalty(sites.totals), apart=self._apart))

    def resume(self, state: State) -> State:
        saved = Saved(*(getattr(state, name) for name in Saved._fields))
        self._sites = Sites(self.engine, self.settings.textbook, state.apart, saved)
        return state

    def step(self, state: State) -> tuple[State, Report]:
        textbook, gradients = self.settings.textbook, 0
        for _ in range(1 if textbook else _WORK):
            sweep = Sweep(state.sweeps + 1, state.rho, state.error, textbook, self._sites.damped)
            totals = self._sites.sweep(sweep, type(self).inner_loop)
            state = state._replace(sweeps=sweep.number, error=error(totals, sweep))
            state = state if textbook else self._adapt_penalty(state)
            if (gradients := gradients + totals.get("gradients", 0)) >= _WORK:
                break
        return self._report(state)

    def _adapt_penalty(self, state: State) -> State:
        """Balance the two halves of E, judging the distances still to go by those lately gone.

        rho changes ever more rarely and finitely often, so the paper's theorems hold from the last change on.
        """
        if state.changes >= _PENALTY_CHANGES or state.sweeps < 2 * (1.3**state.changes + state.changes):
            return state
        totals, rho = self._sites.move_anchor(), state.rho
        (primal, dual), (primal_size, dual_size) = np.sqrt(totals["moves"]), np.sqrt(totals["sizes"])
        if primal > 1e-11 * primal_size or dual > 1e-8 * dual_size:  # else both moves are rounding
            rho *= math.sqrt(np.clip(2.5 * dual / (primal * rho), 1e-3, 1e2))
        return state._replace(rho=rho, changes=state.changes + 1)

    def _report(self, state: State) -> tuple[State, Report]:
        points, root, broken = self._sites.conclude()
        quality, root = measure(self.engine, "iterate", root, points)
        trail = np.r_[state.errors, quality.worst]

        def idle(iterations: int) -> bool:
            half, least = trail.size // 2, iterations * (_WORK if self.settings.textbook else 1)
            return trail.size > least and not trail[half:].min() < 0.9 * trail[:half].min()

        doubtful, stalled = broken or (idle(40) and trail.min() > 1e-4), broken or idle(1000)
        state = state._replace(**self._sites.own.saved._asdict(), errors=trail)
        return state, Report(quality, root, 0.0, state.rho, bool(doubtful), stalled)


def _first_penalty(totals: Totals) -> float:
    """The paper gives no rule for rho, so `textbook` keeps this one throughout."""
    images, multipliers = np.sqrt(totals["sizes"])
    return float(multipliers / images if images and multipliers else 0.1 * max(totals.get("curvature", 0), 0) or 1)


class Generalised(Bosvs):
    """One linearised step for each block in a sweep."""

    inner_loop = Inner.generalised


class Multistep(Bosvs):
    """Linearised steps until a block's subproblem is solved about as well as the whole problem."""

    inner_loop = Inner.multistep


class Accelerated(Bosvs):
    """As Multistep, with Nesterov's acceleration."""

    inner_loop = Inner.accelerated
