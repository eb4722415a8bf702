"""The three inner loops, Algorithms 3.1, 4.1 and 5.1, with the changes of the paper's section 6.

The default setting replaces the rules that depend on the problem's units, and starts each accelerated loop
where the last one ended.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from daskdecomp.methods.bosvs.blocks import Subproblem
from daskdecomp.methods.bosvs.smooth import Sample, SmoothPart

SIGMA, ETA, TAU, DELTA_MIN, DELTA_MAX = 1e-5, 3.0, 1.1, 1e-10, 1e10
_BACKTRACKS, _RESTARTS = 200, 1000


class Memory(NamedTuple):
    """What a block's inner loop remembers from one sweep to the next."""

    bb: float = 1.0
    """The Barzilai-Borwein estimate of f's curvature."""
    least: float = 0.0
    gamma: float = 0.0
    """Gamma, the sum of the inner steps' lengths; 1 / delta in the generalised method."""
    steps: float = 0.0
    credit: float = 0.0
    """What earlier steps gained beyond the line search's demand, and later ones may spend."""
    curvature: float = 0.0
    momentum: float = 0.0
    """The accelerated loop's gamma since its last restart."""
    restarts: float = 0.0


class Sweep(NamedTuple):
    """What the inner loops of one sweep share. `error` is e of the sweep before."""

    number: int
    rho: float
    error: float
    textbook: bool
    damped: bool
    """Whether step 3 has an alpha below 1. Two stages need none, and may be over-relaxed instead."""

    @property
    def slack(self) -> float:
        """The summable epsilon by which the paper relaxes its line searches."""
        return 10 / self.number**1.1 if self.textbook else 0.0

    @property
    def most_steps(self) -> int:
        return 2000 if self.textbook else 30


class Outcome(NamedTuple):
    """f at the next x and at the accelerated loop's a, the point z that the sweep goes on with, and r."""

    sample: Sample
    mean: Sample
    z: np.ndarray
    change: float
    memory: Memory


class Inner:
    """One run of an inner loop. `force` is minus the gradient at 0 of c'u and the penalty."""

    def __init__(self, block: Subproblem, last: Outcome, force: np.ndarray, sweep: Sweep) -> None:
        assert block.smooth is not None
        self.block, self.last, self.force, self.sweep = block, last, force, sweep
        self.smooth: SmoothPart = block.smooth
        self.bb, self.credit = last.memory.bb, last.memory.credit
        self.least = max(last.memory.least, block.ridge(sweep.rho), DELTA_MIN if sweep.textbook else 1e-6 * self.bb)
        self.unguarded = False
        """Whether any delta was above the least one."""

    def _trial(self) -> float:
        """The safeguarded Barzilai-Borwein step."""
        return max(self.least, min(self.bb, DELTA_MAX) if self.sweep.textbook else 1.001 * self.bb)

    def _surplus(self, a: Sample, b: Sample, moved: float, delta: float) -> float:
        """The line search's margin, doubled, on the step from a to b, whose squared length is `moved`."""
        excess, turn = self.smooth.excess(a, b)
        surplus = (1 - SIGMA) * delta * moved - excess
        if not moved > 0 or (
            surplus < 0 and excess <= 1e-14 * np.abs(b.x - a.x) @ (np.abs(self.force) + np.abs(a.affine))
        ):
            return 0.0
        if np.isfinite(turn):
            self.bb = turn / moved if turn > 0 else max(delta / ETA, min(self.bb, DELTA_MIN))
        self.unguarded |= delta > self.least
        return surplus

    def _raised(self, delta: float) -> float:
        if self.sweep.textbook or not self.bb > delta:
            return ETA * delta
        return max(1.2 * delta, min(1.05 * self.bb, 100 * delta))

    def _search(self, old: Sample, slack: Callable[[float], float]) -> tuple[Sample, float, float]:
        """Step 1b: f at the minimiser of the linearised subproblem, its squared distance, and delta."""
        force, delta = self.force - old.gradient, self._trial()
        for _ in range(_BACKTRACKS):
            u, moved = self.block.step(old.x, force, delta, self.sweep.rho)
            surplus = self._surplus(old, new := self.smooth.at(u), moved, delta)
            if surplus + self.credit + 2 * slack(delta) >= 0:
                if not self.sweep.textbook:
                    self.credit = 0.9 * (self.credit + surplus + delta * moved * (delta > self.least))
                return new, moved, delta
            delta = self._raised(delta)
        return old, 0.0, delta

    def _long_enough(self, gamma: float, steps: int) -> bool:
        return gamma >= self.last.memory.gamma or steps >= self.last.memory.steps

    def _remember(self, gamma: float, steps: int) -> Memory:
        """Raise the least delta whenever Gamma falls, so that it falls only finitely often."""
        least = self.last.memory.least
        if gamma < self.last.memory.gamma and self.unguarded:
            least = TAU * max(least, DELTA_MIN) if self.sweep.textbook else 1.005 * (least or 1e-4 * self.bb)
        return Memory(self.bb, least, gamma, steps, self.credit)

    def generalised(self) -> Outcome:
        new, moved, delta = self._search(self.last.sample, lambda delta: self.sweep.slack)
        change = moved / delta if self.sweep.textbook else moved * delta
        return Outcome(new, new, new.x, change, self._remember(1 / delta, 1))

    def multistep(self) -> Outcome:
        sweep, u = self.sweep, self.last.sample
        gamma, total, change = 0.0, np.zeros(u.x.size), 0.0
        enough = min(0.1 * sweep.error, sweep.error**1.1) if sweep.textbook else sweep.error
        for steps in range(1, sweep.most_steps + 1):
            u, moved, delta = self._search(u, lambda d, gamma=gamma: sweep.slack * d / (gamma + 1 / d) ** 1.2)  # type: ignore[misc]
            gamma, total, change = gamma + 1 / delta, total + u.x / delta, change + moved
            if self._long_enough(gamma, steps) and math.sqrt(moved / gamma) <= enough:
                break
        z = u.x if steps == 1 else self.block.within_bounds(total / gamma)
        return Outcome(u, u, z, change / gamma, self._remember(gamma, steps))

    def _accelerate(
        self, a: Sample, u: Sample, gamma: float, curvature: float
    ) -> tuple[Sample, Sample, float, float, float]:
        """Step 1a with the choice (5.2): the next a and u, u's squared distance, delta, and delta / alpha."""
        for _ in range(_BACKTRACKS):
            delta = 2 * curvature / (1 + math.sqrt(1 + 4 * gamma * curvature))
            alpha = 1 / (1 + delta * gamma)
            middle = self.smooth.between(a, u, alpha)
            x, moved = self.block.step(u.x, self.force - middle.gradient, delta, self.sweep.rho)
            mean = self.smooth.between(a, new := self.smooth.at(x), alpha)
            slack = self.sweep.slack and self.sweep.slack / (gamma + 1 / delta) ** 1.6
            if self._surplus(middle, mean, alpha**2 * moved, curvature) + 2 * slack >= 0:
                return mean, new, moved, delta, curvature
            curvature = self._raised(curvature)
        return a, u, 0.0, delta, curvature

    def accelerated(self) -> Outcome:
        if not self.sweep.textbook:
            return self._continued()
        a = u = self.last.sample
        gamma = change = 0.0
        for steps in range(1, self.sweep.most_steps + 1):
            before = a
            a, u, moved, delta, _ = self._accelerate(a, u, gamma, self._trial())
            gamma, change = gamma + 1 / delta, change + moved
            if self._long_enough(gamma, steps) and np.linalg.norm(a.x - before.x) <= 0.5 * self.sweep.error:
                break
        return Outcome(u, u, a.x, change / gamma, self._remember(gamma, steps))

    def _continued(self) -> Outcome:
        """The accelerated loop with a and gamma kept from the last sweep, and z the mean of this sweep's u alone.

        Lemma 5.2 then holds with f's Bregman distance at a added to E. Momentum is dropped, finitely often,
        when it carries u against the way that a is going.
        """
        a, u, memory = self.last.mean, self.last.sample, self.last.memory
        momentum, restarts, curvature = memory.momentum, memory.restarts, memory.curvature
        gamma, total, change = 0.0, np.zeros(u.x.size), 0.0
        steps = 0
        while (steps := steps + 1) <= self.sweep.most_steps:
            before, ridge = (a.x, u.x), self.block.ridge(self.sweep.rho)
            trial = max(0.99 * curvature if momentum else 0.0, 1.001 * self.bb, ridge, 1e-3 * curvature)
            a, u, moved, delta, curvature = self._accelerate(a, u, momentum, trial)
            gamma, total, change, momentum = (
                gamma + 1 / delta,
                total + u.x / delta,
                change + moved,
                momentum + 1 / delta,
            )
            against = self.block.inner(u.x - before[1], u.x - before[0]) < 0
            if self.block.is_exact or delta < ridge or (against and restarts < _RESTARTS):
                a, momentum, restarts = u, 0.0, restarts + 1
            if math.sqrt(moved / gamma) <= 3 * self.sweep.error:
                break
        z = u.x if steps == 1 else self.block.within_bounds(total / gamma)
        memory = Memory(self.bb, gamma=gamma, curvature=curvature, momentum=momentum, restarts=restarts)
        return Outcome(u, a, z, change / gamma, memory)
