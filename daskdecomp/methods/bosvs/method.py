"""Algorithm 2.1: a forward sweep over the blocks, back substitution, and the multipliers' step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from daskdecomp.kernels import gram
from daskdecomp.methods.base import Method, Report
from daskdecomp.methods.bosvs.blocks import Subproblem
from daskdecomp.methods.bosvs.loops import SIGMA, Inner, Memory, Outcome, Sweep
from daskdecomp.methods.bosvs.smooth import Sample
from daskdecomp.methods.bosvs.splitting import Splitting
from daskdecomp.methods.measure import measure
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.partition import Point

ALPHA, _RELAXATION = 0.999, 1.6
# An iteration is as many sweeps as take this many gradients, so that measuring the point costs little.
_WORK = 10
_PENALTY_CHANGES = 60


class State(NamedTuple):
    """The blocks' vectors are joined in the order of the sweep."""

    x: np.ndarray
    means: np.ndarray
    """The accelerated loops' a."""
    images: np.ndarray
    """Each A_i y_i. Nothing else of y is needed, and these are unique even with dependent columns."""
    multipliers: np.ndarray
    memories: np.ndarray
    rho: float
    error: float
    sweeps: int
    anchor: np.ndarray
    """The images and multipliers when rho was last considered."""
    changes: int
    trail: np.ndarray
    """The worst error after each iteration."""


@dataclass
class _Cursor:
    """A block's share of the state."""

    block: Subproblem
    last: Outcome
    image: np.ndarray


class Bosvs(Method):
    state_type = State
    slots: ClassVar = {"iterate": Point}
    iteration_limit = 20_000
    inner_loop: ClassVar[Callable[[Inner], Outcome]]

    @classmethod
    def objection(cls, catalog: Catalog) -> str | None:
        return None

    def prepare(self) -> None:
        self.splitting = Splitting(self.engine, self.settings.textbook)

    def start(self, warm: Point | None) -> tuple[State, Report]:
        form = self.splitting
        variables, multipliers = form.variables(warm and form.gathered.collect("warm", warm))
        images = np.concatenate([block.A.forward(x) for block, x in zip(form.blocks, variables, strict=True)])
        memories = np.array([Memory() for _ in form.blocks])
        rho, anchor = self._first_penalty(images, multipliers), np.r_[images, multipliers]
        x = np.concatenate(variables)
        state = State(x, x, images, multipliers, memories, rho, math.inf, 0, anchor, 0, np.zeros(0))
        return self._report(self.resume(state), multipliers)

    def _first_penalty(self, images: np.ndarray, multipliers: np.ndarray) -> float:
        """The paper gives no rule for rho, so `textbook` keeps this one throughout."""
        if images.any() and multipliers.any():
            return float(np.linalg.norm(multipliers) / np.linalg.norm(images))
        ratios = [
            gram.mean_eigenvalue(block.smooth.hessian, block.n) / block.gram_size
            for block in self.splitting.blocks
            if block.smooth and block.gram_size and not block.smooth.streams
        ]
        return 0.1 * max(ratios, default=0.0) or 1.0

    def resume(self, state: State) -> State:
        blocks = self.splitting.blocks
        columns = np.cumsum([block.n for block in blocks[:-1]], dtype=int)
        rows = np.cumsum([block.layout.rows.size for block in blocks[:-1]], dtype=int)
        shares = np.split(state.x, columns), np.split(state.means, columns), np.split(state.images, rows)
        self._cursors = []
        for block, x, a, image, memory in zip(blocks, *shares, state.memories, strict=True):
            sample = mean = block.smooth.start_at(x) if block.smooth else Sample(x, x)
            if block.smooth and not np.array_equal(a, x):
                mean = block.smooth.at(a)
            self._cursors.append(_Cursor(block, Outcome(sample, mean, x, 0.0, Memory(*memory.tolist())), image))
        return state

    def step(self, state: State) -> tuple[State, Report]:
        smooth = [block.smooth for block in self.splitting.blocks if block.smooth]
        before = [part.evaluations for part in smooth]
        for _ in range(1 if self.settings.textbook else _WORK):
            state, estimate = self._sweep(state)
            if not self.settings.textbook:
                state = self._adapt_penalty(state)
            if any(part.evaluations - count >= _WORK for part, count in zip(smooth, before, strict=True)):
                break
        outcomes = [cursor.last for cursor in self._cursors]
        state = state._replace(
            x=np.concatenate([last.sample.x for last in outcomes]),
            means=np.concatenate([last.mean.x for last in outcomes]),
            images=self._images(),
            memories=np.array([last.memory for last in outcomes]),
        )
        return self._report(state, estimate)

    def _images(self) -> np.ndarray:
        return np.concatenate([cursor.image for cursor in self._cursors])

    def _sweep(self, state: State) -> tuple[State, np.ndarray]:
        """Steps 1 to 3, and the multipliers for which the last block is optimal."""
        form, rho, textbook = self.splitting, state.rho, self.settings.textbook
        sweep = Sweep(state.sweeps + 1, rho, state.error, textbook)
        # With two stages no damping is needed, and over-relaxation is sound.
        alpha, relaxation = (ALPHA, 1.0) if textbook or len(form.stages) > 2 else (1.0, _RELAXATION)
        first = len(form.stages[0])
        scaled = state.multipliers / rho
        total = scaled - form.b
        for cursor in self._cursors:
            total[cursor.block.rows] += cursor.image
        moves = []
        for k, cursor in enumerate(self._cursors):
            if k == first and relaxation != 1:
                total *= relaxation
                total += (1 - relaxation) * scaled
            cursor.last = self._advance(cursor, cursor.image - total[cursor.block.rows], sweep)
            moves.append(cursor.block.A.forward(cursor.last.z) - cursor.image)
            total[cursor.block.rows] += moves[-1]
        residual, change = total - scaled, sum(cursor.last.change for cursor in self._cursors)
        self._substitute_back(moves, alpha)
        distance = math.sqrt(sum(float(move @ move) for move in moves[first:]))
        infeasibility = float(np.linalg.norm(residual))
        if textbook:
            error = math.sqrt(rho) * (1e-6 * distance + infeasibility) + 1e-6 * math.sqrt(SIGMA / (1 - ALPHA) * change)
        else:
            error = math.sqrt(rho * (distance**2 + infeasibility**2) + 0.1 * change)
        estimate = rho * total
        multipliers = estimate if alpha == 1 else state.multipliers + alpha * rho * residual
        return state._replace(multipliers=multipliers, error=error, sweeps=sweep.number), estimate

    def _advance(self, cursor: _Cursor, target: np.ndarray, sweep: Sweep) -> Outcome:
        """Step 1 for one block, which is exact where there is no f."""
        block, force = cursor.block, cursor.block.force(target, sweep.rho)
        if block.smooth is not None:
            return type(self).inner_loop(Inner(block, cursor.last, force, sweep))
        z, _ = block.step(cursor.last.z, force, block.ridge(sweep.rho), sweep.rho)
        return Outcome(Sample(z, z), Sample(z, z), z, 0.0, cursor.last.memory)

    def _substitute_back(self, moves: list[np.ndarray], alpha: float) -> None:
        """M'(new y - y) = alpha H (z - y), from the last block up, with each row multiplied by A_i H_i^-1."""
        stages = self.splitting.stages
        first, last = len(stages[0]), len(moves) - len(stages[-1])
        later = np.zeros(self.splitting.b.size if len(stages) > 2 else 0)
        for k, cursor in reversed(list(enumerate(self._cursors))):
            move = moves[k] if k < first or alpha == 1 else alpha * moves[k]
            if first <= k < last:
                move = move - cursor.block.project(later[cursor.block.rows])
            if k >= first and later.size:
                later[cursor.block.rows] += move
            cursor.image = cursor.image + move

    def _adapt_penalty(self, state: State) -> State:
        """Balance the two halves of E, judging the distances still to go by those lately gone.

        rho changes ever more rarely and finitely often, so the paper's theorems hold from the last change on.
        """
        due = 2 * 1.3**state.changes + 2 * state.changes
        if state.sweeps < due or state.changes >= _PENALTY_CHANGES or not state.multipliers.size:
            return state
        here = np.r_[self._images(), state.multipliers]
        primal, dual = map(np.linalg.norm, np.split(here - state.anchor, [state.images.size]))
        if primal <= 1e-11 * np.linalg.norm(here[: state.images.size]) and dual <= 1e-8 * np.linalg.norm(
            state.multipliers
        ):
            return state._replace(changes=state.changes + 1)
        wanted = np.nan_to_num(2.5 * dual / (primal * state.rho), nan=1.0)
        rho = state.rho * float(np.clip(wanted, 1e-3, 1e2)) ** 0.5
        return state._replace(rho=rho, anchor=here, changes=state.changes + 1)

    def _report(self, state: State, multipliers: np.ndarray) -> tuple[State, Report]:
        point = self.splitting.point([cursor.last.z for cursor in self._cursors], multipliers)
        *points, root = self.splitting.gathered.shares(point)
        quality, root = measure(self.engine, "iterate", root, points)
        trail = np.r_[state.trail, quality.worst]

        def idle(least: int) -> bool:
            half = trail.size // 2
            return trail.size > least and not trail[half:].min() < 0.9 * trail[:half].min()

        broken = not np.isfinite(point.x).all() or not np.isfinite(point.y).all()
        patience = _WORK if self.settings.textbook else 1
        doubtful, stalled = broken or (idle(40 * patience) and trail.min() > 1e-4), broken or idle(1000 * patience)
        return state._replace(trail=trail), Report(quality, root, 0.0, state.rho, doubtful, stalled)


class Generalised(Bosvs):
    """One linearised step for each block in a sweep."""

    inner_loop = Inner.generalised


class Multistep(Bosvs):
    """Linearised steps until a block's subproblem is solved about as well as the whole problem."""

    inner_loop = Inner.multistep


class Accelerated(Bosvs):
    """As Multistep, with Nesterov's acceleration."""

    inner_loop = Inner.accelerated
