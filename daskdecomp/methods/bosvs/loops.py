"""The three inner loops, Algorithms 3.1, 4.1 and 5.1, with the changes of the paper's section 6."""

import math
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from daskdecomp.methods.bosvs.blocks import Subproblem
from daskdecomp.methods.bosvs.smooth import Sample, SmoothPart

P = lambda name, default: float(os.environ.get(name, default))
SIGMA, ETA, TAU, DELTA_MIN, DELTA_MAX = 1e-5, 3.0, 1.1, 1e-10, 1e10
_BACKTRACKS = 200


class Memory(NamedTuple):
    """What a block's inner loop remembers from one sweep to the next."""

    bb: float = 1.0
    """The Barzilai-Borwein estimate of f's curvature."""
    least: float = DELTA_MIN
    gamma: float = 0.0
    """Gamma, the sum of the inner steps' lengths; 1 / delta in the generalised method."""
    steps: float = 0.0


class Sweep(NamedTuple):
    """What the inner loops of one sweep share. `error` is e of the sweep before."""

    number: int
    rho: float
    error: float
    textbook: bool

    @property
    def slack(self) -> float:
        """The summable epsilon by which the paper relaxes its line searches. It has no scale, so only it does."""
        return 10 / self.number**1.1 if self.textbook else 0.0

    @property
    def most_steps(self) -> int:
        return 2000 if self.textbook else int(P("MS", 50))


class Outcome(NamedTuple):
    """f at the next x, the point z that the sweep goes on with, and r."""

    sample: Sample
    z: np.ndarray
    change: float
    memory: Memory


class Inner:
    """One run of an inner loop, from f at x. `force` is minus the gradient at 0 of c'u and the penalty."""

    def __init__(self, block: Subproblem, sample: Sample, force: np.ndarray, memory: Memory, sweep: Sweep) -> None:
        assert block.smooth is not None
        self.block, self.start, self.force, self.memory, self.sweep = block, sample, force, memory, sweep
        self.smooth: SmoothPart = block.smooth
        self.bb = memory.bb

    def _trial(self) -> float:
        """The safeguarded Barzilai-Borwein step. A margin on it saves most backtracking."""
        least = max(self.memory.least, self.block.ridge(self.sweep.rho))
        if self.sweep.textbook:
            return min(max(least, self.bb), max(DELTA_MAX, least))
        return max(least, P("MG", 1.2) * self.bb)

    def _accepts(self, a: Sample, b: Sample, moved: float, delta: float, slack: float) -> bool:
        """The line search's test on the step from a to b, whose squared length is `moved`."""
        excess, turn = self.smooth.excess(a, b)
        rounding = 1e-14 * float(np.abs(b.x - a.x) @ np.abs(self.force)) if excess > delta * moved else 0.0
        if moved > 0 and 0 < turn < math.inf:
            self.bb = turn / moved
        elif turn <= 0 < moved:
            self.bb = delta / ETA
        return not moved > 0 or excess <= (1 - SIGMA) * delta * moved + 2 * slack + rounding

    def _raised(self, delta: float) -> float:
        return ETA * delta if self.sweep.textbook or not self.bb > delta else max(1.5 * delta, min(1.2 * self.bb, 100 * delta))

    def _search(self, old: Sample, slack: Callable[[float], float]) -> tuple[Sample, float, float]:
        """Step 1b: f at the minimiser of the linearised subproblem, its squared distance, and delta."""
        force, delta = self.force - old.gradient, self._trial()
        for _ in range(_BACKTRACKS):
            u, moved = self.block.step(old.x, force, delta, self.sweep.rho)
            if self._accepts(old, new := self.smooth.at(u), moved, delta, slack(delta)):
                return new, moved, delta
            delta = self._raised(delta)
        return old, 0.0, delta

    def _long_enough(self, gamma: float, steps: int) -> bool:
        return gamma >= self.memory.gamma or steps >= self.memory.steps

    def _remember(self, gamma: float, steps: int) -> Memory:
        """Raise the least delta whenever Gamma falls, so that it falls only finitely often."""
        least = self.memory.least
        if gamma < self.memory.gamma and (steps > 1 or 1 / gamma > least):
            least = TAU * (least if self.sweep.textbook else max(least, P("LF", 1e-3) * self.bb))
        return Memory(self.bb, least, gamma, steps)

    def generalised(self) -> Outcome:
        new, moved, delta = self._search(self.start, lambda delta: self.sweep.slack)
        return Outcome(new, new.x, moved / delta if self.sweep.textbook else moved * delta, self._remember(1 / delta, 1))

    def multistep(self) -> Outcome:
        sweep, u = self.sweep, self.start
        gamma, total, change = 0.0, np.zeros(u.x.size), 0.0
        enough = min(0.1 * sweep.error, sweep.error**1.1) if sweep.textbook else P("PS", 0.5) * sweep.error
        for steps in range(1, sweep.most_steps + 1):
            u, moved, delta = self._search(u, lambda delta, gamma=gamma: sweep.slack * delta / (gamma + 1 / delta) ** 1.2)
            gamma, total, change = gamma + 1 / delta, total + u.x / delta, change + moved
            if self._long_enough(gamma, steps) and math.sqrt(moved / gamma) <= enough:
                break
        return Outcome(u, u.x if steps == 1 else total / gamma, change / gamma, self._remember(gamma, steps))

    def accelerated(self) -> Outcome:
        sweep, smooth = self.sweep, self.smooth
        a = u = self.start
        gamma = change = 0.0
        for steps in range(1, sweep.most_steps + 1):
            curvature = self._trial()
            for _ in range(_BACKTRACKS):
                theta = 1 / curvature
                delta = 2 / (theta + math.sqrt(theta * (theta + 4 * gamma)))  # (5.2)
                alpha = 1 / (1 + delta * gamma)
                middle = smooth.between(a, u, alpha)
                x, moved = self.block.step(u.x, self.force - middle.gradient, delta, sweep.rho)
                new = smooth.at(x)
                mean = smooth.between(a, new, alpha)
                if self._accepts(middle, mean, alpha**2 * moved, curvature, sweep.slack / (gamma + 1 / delta) ** 1.6):
                    break
                curvature = self._raised(curvature)
            else:
                new, mean, moved = u, a, 0.0
            size = np.linalg.norm(mean.x - a.x) if sweep.textbook else math.sqrt(moved * delta * alpha)
            a, u, gamma, change = mean, new, gamma + 1 / delta, change + moved
            if self._long_enough(gamma, steps) and size <= P("PS", 0.5) * sweep.error:
                break
        return Outcome(u, a.x, change / gamma, self._remember(gamma, steps))
