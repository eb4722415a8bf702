"""Mehrotra's predictor-corrector with Gondzio's correctors, by block elimination."""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from daskdecomp.engine.rounds import Engine
from daskdecomp.kernels.barrier import Aim, Iterate, Origin, Regularisation
from daskdecomp.methods.base import Method, Report, Settings
from daskdecomp.methods.interior import start
from daskdecomp.methods.interior.newton import Newton, Trial, Unlinked
from daskdecomp.methods.interior.reduction import Recipe, Rewrite, lift, presolve_bytes, undo_of
from daskdecomp.methods.interior.refinement import refine
from daskdecomp.methods.interior.side import FULL_OVERSTEP, Lengths, Move
from daskdecomp.methods.interior.warm import move_near
from daskdecomp.methods.measure import Yardstick, yardstick
from daskdecomp.methods.rewriting import split_l1
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.cones import CONE_NAMES
from daskdecomp.model.flattening import is_flat
from daskdecomp.model.partition import Point

# Beside a barrier term of the same variable; the floor is in scaled units.
_PRIMAL_REGULARISATION, _DUAL_REGULARISATION, _EXPOSED_ROWS = 1e-4, 1e-8, 1e-10
# A variable away from its bounds weighs size^2 / regularisation in its rows, and their rounding grows with that. So the
# regularisation rests at this share of the first barrier, until it would exceed this many times the present one.
_RESTING_SHARE, _MOST_REGULARISATION = 1e-9, 100.0
_LEASH = 1e4
_HIDDEN = 1e3
_REFINEMENTS = 2
_PATIENCE, _PROGRESS = 12, 0.8
_RESTARTS, _RESTART_GROWTH, _NEAR = 2, 1e4, 1e-5
_SHARED_BARRIER, _COUPLING_BARRIER = 0.2, 0.003
_HEALTHY_STEP, _NEARLY_FEASIBLE, _MOST_CENTRING = 0.05, 0.01, 0.1
# A warm start is blocked if the lengths of its first steps add up to less than this.
_TRIAL_STEPS = 2
_BLOCKED = 0.05
# A bold run lowers the barrier quickly, unless the last step met a bound within this length.
_BOLD_STEP = 0.3
# A step goes on past the first bounds, while the products s z account for most of the gap.
_OVERSTEP_CENTRING, _OVERSTEP_GAP = 0.5, 3.0
_FACTOR = "the factor of its largest block"
_SMOOTH = {"Quadratic", "NegLog", "Entropy", "Exp", "Power", "Smooth"}


class State(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    s: np.ndarray
    z: np.ndarray
    x_size: float
    y_size: float
    barrier: float
    caution: float
    """Multiplies the regularisation. It is raised when a factorisation fails."""
    trail: np.ndarray
    """For each iterate so far: the gap, both residuals, the barrier and the step length."""
    restarts: int = 0
    origin: np.ndarray = np.zeros(0)
    strictness: float = 1.0
    """How many times larger than the estimates the errors were, when the driver last measured them."""
    recentrings: int = 0
    warm: bool = False
    """The run began near an earlier answer, and has not begun again since."""
    bold: bool = False
    overstepped: bool = False
    careful: bool = False
    """The run has begun again, and stays within the bounds from now on."""
    cut_short: bool = False
    """The last step soon met a bound, whether or not it went on."""


class InteriorPoint(Method):
    """With `softness`, rows are penalised and not enforced. `rewrite` maps each partition to the one solved."""

    state_type = State
    slots: ClassVar = {"iterate": Iterate, "origin": Origin}
    iteration_limit = 1000

    def __init__(
        self,
        engine: Engine,
        settings: Settings,
        rewrite: Rewrite = split_l1,
        softness: float = 0.0,
        scale: Yardstick | None = None,
    ) -> None:
        super().__init__(engine, settings)
        self._rewrite, self._softness, self._scale = rewrite, softness, scale or yardstick(engine)
        terms = engine.catalog.traits & _SMOOTH if rewrite is split_l1 else set()
        self._one_length, self._nonlinear = bool(softness or terms), bool(terms - {"Quadratic"})

    @classmethod
    def objection(cls, catalog: Catalog) -> str | None:
        known = _SMOOTH | {"L1", "local rows", "full Quadratic", "shared variables", "crossed bounds"}
        known |= CONE_NAMES | {"GroupL2"}
        if "no Hessian" in catalog.traits:
            return "it needs the hessian of each Smooth term"
        if others := sorted(catalog.traits - known):
            return f"it needs matrices, and norms or twice differentiable terms, but there is {', '.join(others)}"
        return None

    def prepare(self) -> None:
        recipe = Recipe(self._rewrite, self.settings.presolve)
        if recipe.presolve:  # it is done before any factor exists, so both can use the same room
            self.engine.require(presolve_bytes(self.engine.catalog), purpose=_FACTOR)
        root, undo = recipe.apply(self.engine.catalog.root, self.engine.catalog.n_linking)
        scales, presolved = start.equilibrate(self.engine, root, recipe)
        self._presolved = presolved or undo is not None
        kind = Newton if root.n + root.p or not self.engine.groups else Unlinked
        self._newton = newton = kind(self.engine, root, self._scale, self._softness)
        newton.slots["undo"] = undo
        layout, degree = start.lay_out(root, scales)
        totals = start.analyse_all(newton, self.settings.analyses)
        newton.system.task_bytes = work = totals.get("work", 0)
        self.engine.require(work, purpose=_FACTOR)
        self._iterative = newton.system.form.kind == "cg"
        # Every block pushes on the shared variables and the coupling rows. With the barrier of a single block, their
        # bounds would block step after step, so they get a fixed share of the whole.
        # Links that are wherever a cut fell are treated as in one block.
        catalog = self.engine.catalog
        share = _COUPLING_BARRIER if not catalog.n_shared else 0.0 if is_flat(catalog) else _SHARED_BARRIER
        share = 0.0 if catalog.subdivisions else share
        emphasis = max(1.0, share * totals.get("bounds", 0) / max(degree, 1))
        row_length = layout.row_length + np.max(totals.get("coupling entries", 0), initial=0)
        newton.slots["layout"] = layout._replace(emphasis=emphasis, row_length=float(row_length))
        self._bounds = totals.get("bounds", 0) + emphasis * degree
        self._conic = degree > layout.bound.size or bool(totals.get("cones", 0))
        curved = self._conic or self._nonlinear or self._softness
        self._oversteps = self._rewrite is split_l1 and not (curved or self._iterative)
        # Counted, not timed, so that every scheduler takes the same steps.
        passes = (totals.get("operations", 0) + newton.system.operations) / (200 * totals.get("pass", 1) + 1e6)
        self._correctors = 0 if self._iterative else int(min(1 + np.log2(1 + passes), 4))

    def expose(self, slot: str, root: Point, ray: bool = False) -> tuple[str, Point]:
        if not self._presolved:
            return slot, root
        return "lifted", lift(self.engine, self._newton.root, undo_of(self._newton.slots), slot, root, ray)

    def start(self, warm: Point | None) -> tuple[State, Report]:
        return self._start(warm, None, 0, here=False)

    def _start(self, warm: Point | None, old: State | None, restarts: int, here: bool) -> tuple[State, Report]:
        growth, left = (1.0, self._gap() / max(self._bounds, 1)) if here else (_RESTART_GROWTH**restarts, None)
        x_size, y_size = sizes = start.starting_point(self._newton, growth, left)
        near = None if warm is None else move_near(self._newton, warm, sizes)
        root, origin = self._newton.slots["iterate"], self._newton.slots["origin"].v
        state = State(
            root.x, root.y, root.s, root.z, x_size, y_size, x_size * y_size, 1.0, np.zeros((0, 5)), restarts, origin
        )
        if near is not None:
            state = state._replace(barrier=near.barrier, warm=True, bold=near.bold and not self._nonlinear)
        if old is not None:
            careful = here or not old.warm
            state = state._replace(strictness=old.strictness, recentrings=old.recentrings + here, careful=careful)
        return self._arrive(state, None)

    def resume(self, state: State) -> State:
        self._newton.slots |= {"iterate": Iterate(*state[:4]), "origin": Origin(state.origin)}
        self._quality, self._complementarity = self._newton.factorise(self._regularisation(state), None)
        return state

    def sharpen(self, state: State, factor: float) -> State:
        return state._replace(strictness=min(max(factor, 1.0), 1e12))

    def step(self, state: State) -> tuple[State, Report]:
        if _should_go_cold(state) or _should_take_care(state):
            return self._start(None, state, 0, here=False)
        if self._should_recentre(state):
            return self._start(None, state, state.restarts, here=True)
        if self._should_restart(state):
            return self._start(None, state, state.restarts + 1, here=False)
        newton, share = self._newton, 0.02 if self._iterative else 1e-3
        # Rebounds keep the largest residual high, so then it is no guide to what a step may leave in the gap.
        allowed = min(share * min(self._quality.worst, 1.0), self._quality.gap if state.overstepped else 1.0)
        newton.accuracy = max(0.03 * self.settings.tol / state.strictness, allowed)

        predictor = newton.predict()
        centring = self._centring(predictor, state)
        target = centring * self._complementarity / max(self._bounds, 1)
        trial = self._correct(predictor, target, wary=state.warm or self._conic)
        if not np.isfinite(trial.error):
            return self._arrive(state._replace(caution=100 * state.caution), None)
        newton.accept()
        trial = self._refine(self._recentre(trial))

        # A short step stops further from the bound that blocks it, or that bound would block the next one too.
        fraction = min(max(1 - centring, 0.99), 0.9995, 0.9 + 0.1 * min(self._lengths(trial, 1.0)))
        move = Move(trial.aim, self._lengths(trial, fraction))
        state = state._replace(cut_short=bool(min(move.lengths) < _BOLD_STEP))
        if self._may_overstep(state) and min(move.lengths) < FULL_OVERSTEP:
            move, state = move.overstep(), state._replace(overstepped=True)
        barrier = self._products_after(trial, move.lengths) / self._bounds if self._bounds else 0.01 * state.barrier
        state, report = self._arrive(state._replace(barrier=barrier), move)
        finished = report.quality.worst * state.strictness <= self.settings.tol
        return self._centre(state, report) if finished and self._conic else (state, report)

    def _may_overstep(self, state: State) -> bool:
        """Each rebound adds to the residuals, so it waits while they weigh more in the gap than the barrier does."""
        unfinished = self._quality.gap > 0.1 * self.settings.tol
        barred = self._gap() < _OVERSTEP_GAP * self._complementarity
        return self._oversteps and unfinished and barred and not state.careful

    def _centre(self, state: State, report: Report) -> tuple[State, Report]:
        """A last step to the central path. Off it, x and the duals err along a curved cone by the root of the gap."""
        self._newton.predict()
        trial = self._newton.correct(Aim(0.0, 0.9 * state.barrier))
        if not np.isfinite(trial.error):
            return state, report
        self._newton.accept()
        trial = self._refine(trial)
        if trial.error > self.settings.tol:
            return state, report
        lengths = self._lengths(trial, 0.9)
        barrier = self._products_after(trial, lengths) / self._bounds
        return self._arrive(state._replace(barrier=barrier, trail=state.trail[:-1]), Move(trial.aim, lengths))

    def _gap(self) -> float:
        return self._quality.gap * self._scale.objective_size(self._quality.objective)

    def _centring(self, predictor: Trial, state: State) -> float:
        """The share of the barrier that the step aims to keep."""
        if not self._complementarity > 0:
            return 0.0
        share = min(self._products_after(predictor, self._lengths(predictor, 1.0)) / self._complementarity, 1.0) ** 3
        # Among many bounds a few always cut the predictor short, which says little of what a corrected step can do.
        # But a barrier that falls ahead of either residual leaves the iterate stuck at its bounds.
        found, gap, last_length = self._quality, min(self._quality.gap, 1.0), state.trail[-1, 4]
        if last_length > _HEALTHY_STEP and found.primal < _NEARLY_FEASIBLE * gap and found.dual <= gap:
            share = min(share, _MOST_CENTRING)
        if state.overstepped and last_length >= FULL_OVERSTEP and self._may_overstep(state):
            share = min(share, _OVERSTEP_CENTRING)
        # After a change of limits, the few bounds that must change sides cut the predictor short in the same way.
        if state.bold and not state.cut_short:
            share = min(share, _MOST_CENTRING)
        # The gap is small enough, and only rebounds are left. A smaller barrier would bring more, and more rounding.
        closed = found.gap * state.strictness < 0.5 * self.settings.tol
        if state.overstepped and closed and last_length <= FULL_OVERSTEP:
            share = 1.0
        if self._nonlinear:  # Newton's steps on a steep term gain only a fixed factor each, and the barrier must wait
            share = max(share, 0.03 * self._gap() / self._complementarity)
        return min(max(share, 1e-6), 1.0)

    def _correct(self, predictor: Trial, barrier: float, wary: bool) -> Trial:
        """Mehrotra's corrector presumes a full predictor step. If that would inflate the barrier, it is cut down.

        Warm runs and cones are less well centred. There it is also cut down if it loses half of the predictor's length.
        """
        trial, predicted = self._newton.correct(Aim(-1.0, barrier)), min(self._lengths(predictor, 1.0))
        lengths = self._lengths(trial, 1.0)
        if self._products_after(trial, lengths) > 2 * self._complementarity or (wary and min(lengths) < predicted / 2):
            return self._newton.correct(Aim(-predicted, barrier))
        return trial

    def _should_recentre(self, state: State) -> bool:
        """Whether to begin again from here, because x is so far from the origin that its size hides what is left.

        Either the driver finds far larger errors, or the rows seem to hold and yet the gap stays as the barrier falls.
        """
        found = self._quality
        if state.strictness > _HIDDEN and state.recentrings == 0:
            return True
        # Beside a far bound, a rebound raises the gap for one step, and from there it falls with the barrier.
        gaps = state.trail[-2:, 0]
        gap, stays = gaps.min(), found.gap > 0.5 * gaps[0]
        hidden = gap * self._scale.objective_size(found.objective) > _HIDDEN * self._complementarity > 0
        stuck = hidden and stays and max(found.primal, found.dual) < _NEAR < gap
        return stuck and state.recentrings < _RESTARTS and not self._softness

    def _should_restart(self, state: State) -> bool:
        """A run that fails far from the optimum has nearly always begun too close to the bounds."""
        failed = _has_stalled(state.trail) and not np.nanmin(state.trail[:, :3].max(axis=1), initial=1) < _NEAR
        return failed and state.restarts < _RESTARTS

    def _lengths(self, trial: Trial, fraction: float) -> Lengths:
        primal, dual = (min(fraction * reach, 1.0, trial.trusted) for reach in trial.reach)
        return Lengths(*[min(primal, dual)] * 2) if self._one_length or self._conic else Lengths(primal, dual)

    def _products_after(self, trial: Trial, lengths: Lengths) -> float:
        primal, dual, both = trial.products.tolist()
        change = primal * lengths.primal + dual * lengths.dual + both * lengths.primal * lengths.dual
        return max(float(self._complementarity + change), 1e-6 * self._complementarity)

    def _recentre(self, trial: Trial) -> Trial:
        """Add correctors while they lengthen the step enough to pay for their passes."""
        for _ in range(self._correctors):
            before = self._lengths(trial, 1.0)
            if min(before) > 0.8 or min(before) == trial.trusted:
                break
            better = self._newton.recentre(trial.aim, Lengths(*(min(1.5 * length + 0.15, 1.0) for length in before)))
            after = self._lengths(better, 1.0)
            if not (math.isfinite(better.error) and math.prod(after) > math.prod(before)):
                break
            self._newton.accept()
            trial = better
            if math.prod(after) < 1.1 * math.prod(before):
                break
        return trial

    def _refine(self, trial: Trial) -> Trial:
        for _ in range(_REFINEMENTS):
            if trial.error <= self._newton.accuracy * (10 if self._iterative else 1):
                break
            better = refine(self._newton, trial)
            if not better.error < trial.error:
                break
            self._newton.accept()
            trial, slow = better, better.error > 0.1 * trial.error
            if slow:
                break
        return trial

    def _regularisation(self, state: State) -> Regularisation:
        size, ratio = state.caution * state.barrier, state.x_size / state.y_size
        floor = state.caution * _EXPOSED_ROWS * ratio
        primal, dual = _PRIMAL_REGULARISATION * size, _DUAL_REGULARISATION * size
        primal = max(primal, min(_RESTING_SHARE * state.x_size * state.y_size, _MOST_REGULARISATION * size))
        return Regularisation(
            primal, dual, state.x_size, state.y_size, state.barrier, _LEASH * state.x_size, floor, self._softness
        )

    def _arrive(self, state: State, move: Move | None) -> tuple[State, Report]:
        self._quality, self._complementarity = self._newton.factorise(self._regularisation(state), move)
        root, length = self._newton.slots["iterate"], min(move[1]) if move else 0.0
        trail = np.concatenate([state.trail, [[*self._quality[1:], state.barrier, length]]])
        state = state._replace(x=root.x, y=root.y, s=root.s, z=root.z, trail=trail)
        doubtful, stalled = (False, False) if state.warm else (_is_doubtful(trail), _has_stalled(trail))
        doubtful = stalled or (doubtful and not _nears_feasibility(trail))
        stalled = stalled and not (self._should_restart(state) or _should_take_care(state))
        return state, Report(self._quality, Point(root.x, root.y), state.barrier, length, doubtful, stalled)


def _should_go_cold(state: State) -> bool:
    """A warm start is given up if its first steps are blocked, while that costs little, or if it gets nowhere later."""
    blocked = len(state.trail) == 1 + _TRIAL_STEPS and state.trail[:, 4].sum() < _BLOCKED
    return state.warm and (blocked or _is_doubtful(state.trail))


def _should_take_care(state: State) -> bool:
    """Oversteps have no proof of convergence. A run that stalls after them is made again without."""
    return state.overstepped and _has_stalled(state.trail)


def _nears_feasibility(trail: np.ndarray) -> bool:
    """Without an optimum one residual cannot fall. While both do, a gap that grows is no reason to seek a proof."""
    return _fell(trail[:, 1:3].max(axis=1), _PATIENCE, _PROGRESS, _NEAR)


def _fell(values: np.ndarray, span: int, share: float, floor: float = 1e-12) -> bool:
    """Whether the last value is above `floor`, and below `share` of the least that was seen before the last `span`."""
    return len(values) > span and floor < values[-1] < share * values[:-span].min()


def _diverged(trail: np.ndarray) -> bool:
    gap, primal, dual, barrier, _ = trail[-1].tolist()
    return not (math.isfinite(gap + primal + dual) and 1e-100 < barrier / trail[0, 3] < 1e30)


def _idle(trail: np.ndarray, span: int) -> bool:
    if len(trail) <= span:
        return False
    errors, barriers, closing = trail[:, :3].max(axis=1), trail[:, 3], _fell(trail[:, 0], span, 0.5)
    falling = barriers[-1] < 0.5 * barriers[:-span].min() and (closing or barriers[-1] > 1e-12 * barriers[0])
    return errors[-span:].min() > _PROGRESS * errors[:-span].min() and not falling


def _has_stalled(trail: np.ndarray) -> bool:
    return _diverged(trail) or _idle(trail, 3 * _PATIENCE)


def _is_doubtful(trail: np.ndarray) -> bool:
    """Whether the run looks like one on a problem without an optimum."""
    exploded = _diverged(trail) or trail[-1, 3] > 1e8 * trail[:, 3].min()
    # The gap weighs every residual by its partner, so it grows with a ray. The largest residual may be one rebound.
    return exploded or (_idle(trail, _PATIENCE) and not _fell(trail[:, 0], _PATIENCE, _PROGRESS))
