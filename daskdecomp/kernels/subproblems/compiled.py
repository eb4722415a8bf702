"""Compiled solvers built on one-variable problems: separable blocks, one local row a block, and a full Quadratic."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskdecomp.jit import exact_kernel
from daskdecomp.kernels.objective import l1_vectors
from daskdecomp.kernels.subproblems.form import Inner, Subproblem
from daskdecomp.model.partition import Partition
from daskdecomp.model.terms import Entropy, Exp, NegLog, Power

_NEG_LOG, _ENTROPY, _EXP, _POWER = range(4)
_CODES = {NegLog: (_NEG_LOG, "shift"), Entropy: (_ENTROPY, "weight"), Exp: (_EXP, "rate"), Power: (_POWER, "exponent")}
_ROOT_STEPS, _GRADIENT_STEPS = 200, 5000


class Columns(NamedTuple):
    """Each variable's bounds and elementwise terms. Those of variable j are start[j] to start[j + 1]."""

    lower: np.ndarray
    upper: np.ndarray
    l1_weight: np.ndarray
    l1_center: np.ndarray
    start: np.ndarray
    terms: np.ndarray
    """A row for each: its code, weight and parameter."""


def bare_columns(lower: np.ndarray, upper: np.ndarray) -> Columns:
    none = np.zeros(0)
    return Columns(np.array(lower), np.array(upper), none, none, np.zeros(lower.size + 1, np.int64), np.zeros((0, 3)))


def columns_of(part: Partition) -> Columns:
    table = [np.zeros((0, 4))]
    for term, columns, _ in part.terms:
        if type(term) in _CODES:
            code, parameter = _CODES[type(term)]
            table.append(np.c_[columns, np.full(columns.size, code), term.weight, getattr(term, parameter)])
    rows = np.concatenate(table)
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    start = np.searchsorted(rows[:, 0], np.arange(part.n + 1))
    return Columns(np.array(part.lower), np.array(part.upper), *l1_vectors(part), start, rows[:, 1:].copy())


def minimise_each(columns: Columns, q: np.ndarray, g: np.ndarray, barrier: float, guess: np.ndarray) -> np.ndarray:
    """For each variable, the minimiser of q x^2 / 2 + g x + its terms + its barrier."""
    x = np.array(guess)
    _each(columns, q, g, float(barrier), x)
    return x


def coefficients(part: Partition, problem: Subproblem, diagonal: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """q and g for `minimise_each`, with `diagonal` of the Quadratic."""
    return problem.weight + diagonal, part.c - problem.pull - problem.weight * problem.centre


@dataclass(frozen=True)
class Separable:
    """Exact, for a diagonal Quadratic when no variable is in two local rows: a root search on each row's dual."""

    columns: Columns
    diagonal: np.ndarray

    def solve(self, part: Partition, problem: Subproblem, start: Inner) -> tuple[Inner, int]:
        q, g = coefficients(part, problem, self.diagonal)
        x, y, steps = minimise_each(self.columns, q, g, problem.barrier, start.x), np.array(start.y), 0
        if part.p:
            rows = part.E.indptr, part.E.indices, part.E.data, part.row_lower, part.row_upper
            steps = _rows(self.columns, q, g, float(problem.barrier), rows, x, y)
        return Inner(x, y, start.z), steps


@dataclass(frozen=True)
class FastGradient:
    """Nesterov's method on each piece, for a full Quadratic without local rows. Unless `restarts`, it is IFG."""

    columns: Columns
    members: np.ndarray
    """The variables, piece by piece."""
    starts: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray
    """The Quadratic lies between these two diagonals."""
    restarts: bool

    def solve(self, part: Partition, problem: Subproblem, start: Inner) -> tuple[Inner, int]:
        assert part.Q is not None
        q, g = coefficients(part, problem, self.ceiling)
        Q, x = (part.Q.indptr, part.Q.indices, part.Q.data), np.array(start.x)
        curvatures, work = (q, self.ceiling, self.floor + problem.weight), (x.copy(), np.empty(part.n))
        rules = float(problem.barrier), float(problem.accuracy), self.restarts
        steps = _accelerate(self.columns, Q, g, curvatures, (self.members, self.starts), rules, x, work)
        return Inner(x, start.y, start.z), steps


@exact_kernel
def _derivatives(columns: Columns, j: int, q: float, g: float, t: float, x: float) -> tuple[float, float]:
    slope, bend = q * x + g, q
    for k in range(columns.start[j], columns.start[j + 1]):
        code, w, a = columns.terms[k, 0], columns.terms[k, 1], columns.terms[k, 2]
        if code == _NEG_LOG:
            slope, bend = slope - w / (x + a), bend + w / (x + a) ** 2
        elif code == _ENTROPY:
            slope, bend = slope + w * (np.log(max(x, 1e-150)) + 1), bend + w / max(x, 1e-150)
        elif code == _EXP:
            value = w * a * np.exp(a * x)
            slope, bend = slope + value, bend + a * value
        else:
            value = w * a * x ** (a - 1)
            slope, bend = slope + value, bend + (a - 1) * value / max(x, 1e-150)
    if t > 0:
        below, above = 1 / (x - columns.lower[j]), 1 / (columns.upper[j] - x)
        slope, bend = slope + t * (above - below), bend + t * (above * above + below * below)
    return slope, bend


@exact_kernel
def _minimise(columns: Columns, j: int, q: float, g: float, t: float, x: float) -> tuple[float, float]:
    """The minimiser, from the guess x, and how fast it falls as g grows."""
    low, high = lower, upper = columns.lower[j], columns.upper[j]
    if lower == upper:
        return lower, 0.0
    if columns.l1_weight.size and columns.l1_weight[j] > 0:
        w, center = columns.l1_weight[j], columns.l1_center[j]
        slope = -np.inf if center <= lower else np.inf
        if lower < center < upper:
            slope = _derivatives(columns, j, q, g, t, center)[0]
        if abs(slope) <= w:
            return center, 0.0
        g, low, high = (g + w, max(low, center), high) if slope < 0 else (g - w, low, min(high, center))
    if t == 0 and columns.start[j] == columns.start[j + 1]:
        x = -g / q
        return (low, 0.0) if x <= low else (high, 0.0) if x >= high else (x, 1 / q)
    if t == 0 and low > -np.inf and _derivatives(columns, j, q, g, t, low)[0] >= 0:
        return low, 0.0
    if t == 0 and high < np.inf and _derivatives(columns, j, q, g, t, high)[0] <= 0:
        return high, 0.0
    if not low < x < high:
        room = min((high - low) / 2, 1.0 + 1e-8 * abs(x))
        x = low + room if x <= low else high - room
    last, bend = np.inf, np.inf
    for _ in range(_ROOT_STEPS):
        slope, bend = _derivatives(columns, j, q, g, t, x)
        low, high = (x, high) if slope < 0 else (low, x)
        near = min(x - lower, upper - x)
        step = -slope / bend
        if t > 0 and near < np.inf:  # keep the nearer bound's logarithm exact: that leaves a quadratic equation
            side, rest = (1.0 if near == x - lower else -1.0), max(bend - t / near**2, 1e-14 * bend)
            linear = side * slope + t / near - rest * near
            root = np.sqrt(linear * linear + 4 * rest * t)
            step = side * ((2 * t / (linear + root) if linear > 0 else (root - linear) / (2 * rest)) - near)
        if abs(step) <= 1e-9 * min(near, abs(x)) + 4e-16 * abs(x):
            return (x + step if low < x + step < high else x), 1 / bend
        target = x + step
        if not low < target < high or (abs(step) > 0.5 * last and high - low < np.inf):
            if high - low == np.inf:
                target = x - np.copysign(1 + abs(x), slope)
            elif target <= low and low == lower:
                target = low + 0.01 * (high - low)
            elif target >= high and high == upper:
                target = high - 0.01 * (high - low)
            else:
                target = (low + high) / 2
        elif abs(step) > 0.5 * last:  # an exponential's far side, where Newton's steps do not grow by themselves
            target = x + np.copysign(2 * max(last, abs(step)), step)
        if not low < target < high:
            break
        x, last = target, abs(target - x)
    return x, 1 / bend


@exact_kernel
def _each(columns: Columns, q: np.ndarray, g: np.ndarray, t: float, x: np.ndarray) -> None:
    for j in range(x.size):
        x[j] = _minimise(columns, j, q[j], g[j], t, x[j])[0]


@exact_kernel
def _rows(columns: Columns, q: np.ndarray, g: np.ndarray, t: float, rows: tuple, x: np.ndarray, y: np.ndarray) -> int:
    """x comes in as the minimiser with zero duals. A row's activity grows with its dual."""
    indptr, indices, data, lower, upper = rows
    steps = 0
    for i in range(y.size):
        activity, stride = 0.0, 0.0
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            activity += data[k] * x[j]
            stride += data[k] ** 2 / (q[j] + 8 * t / (columns.upper[j] - columns.lower[j]) ** 2)
        if lower[i] <= activity <= upper[i] or not stride > 0:
            y[i] = 0.0
            continue
        goal, low, high = (lower[i], 0.0, np.inf) if activity < lower[i] else (upper[i], -np.inf, 0.0)
        dual, last = y[i] if low < y[i] < high else (goal - activity) / stride, np.inf
        for _ in range(_ROOT_STEPS):
            excess, size, rate, y[i] = -goal, abs(goal), 0.0, dual
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                x[j], give = _minimise(columns, j, q[j], g[j] - data[k] * dual, t, x[j])
                excess, size, rate = excess + data[k] * x[j], size + abs(data[k] * x[j]), rate + data[k] ** 2 * give
            steps += 1
            low, high = (dual, high) if excess < 0 else (low, dual)
            if abs(excess) <= 1e-12 * size or high - low <= 4e-16 * abs(dual):
                break
            dual -= excess / rate
            if high - low == np.inf:
                dual = dual if abs(dual) < 4 * abs(y[i]) else 4 * y[i]
            elif not low < dual < high or abs(dual - y[i]) > 0.5 * last:
                dual = (low + high) / 2
            last = abs(dual - y[i])
            if last == 0 or abs(dual) > 1e100:
                break
    return steps


@exact_kernel
def _accelerate(
    columns: Columns,
    Q: tuple,
    g: np.ndarray,
    curvatures: tuple,
    pieces: tuple,
    rules: tuple,
    x: np.ndarray,
    work: tuple,
) -> int:
    """A piece is done when a subgradient at x, with the strong convexity, bounds the error by the accuracy."""
    (indptr, indices, data), (q, ceiling, modulus), (members, starts) = Q, curvatures, pieces
    (t, accuracy, restarts), (ahead, slope), steps = rules, work, 0
    for piece in range(starts.size - 1):
        own, ratio, run = members[starts[piece] : starts[piece + 1]], 1.0, 0
        for j in own:
            ratio = min(ratio, modulus[j] / q[j])
        constant = (1 - np.sqrt(ratio)) / (1 + np.sqrt(ratio))
        for _ in range(_GRADIENT_STEPS):
            for j in own:
                total = g[j] - ceiling[j] * ahead[j]
                for k in range(indptr[j], indptr[j + 1]):
                    total += data[k] * ahead[np.uint32(indices[k])]
                slope[j] = total
            momentum = min(constant, run / (run + 3)) if restarts else constant
            error = size = uphill = 0.0
            for j in own:
                new = _minimise(columns, j, q[j], slope[j], t, x[j])[0]
                error += (ceiling[j] * (new - ahead[j])) ** 2 / modulus[j]
                size += (ceiling[j] * new) ** 2 / modulus[j]
                uphill += q[j] * (ahead[j] - new) * (new - x[j])
                x[j], ahead[j] = new, new + momentum * (new - x[j])
            steps, run = steps + 1, 0 if uphill > 0 else run + 1
            if not error > 2 * accuracy * own.size + 1e-28 * size:
                break
    return steps
