"""The second-order cone |v| <= t, with the barrier -log(t^2 - |v|^2) and Nesterov and Todd's scaling.

With the scaling point (w0, w1), its direction u = w1 / |w1| and l = w0 + |w1|, the inverse Hessian W^2 is eta^2 times
l^2 along (1, u), 1 / l^2 along (1, -u), and 1 across. So a step is (b + a, v + a u) with b + u'v = 0, where b, v and a
have the weights eta^2 times 1 / (2 l^2 - 1), 1 and l^2 / 2. That is one column and one row more, nothing is dense, and
no weight is a difference. In the kernels each cone therefore has a spare last entry, which stands for both.
"""

import numpy as np

from daskdecomp.jit import at, exact_inline_kernel, exact_kernel, inline_kernel
from daskdecomp.kernels.cones.batch import Batch

DEGREE, SPARE = 2, 1


def repair(batch: Batch, p: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """t rises and v shrinks, each by its share of the weights."""
    heads, size = batch.starts[:-1], np.diff(batch.starts)
    tail, others = p.copy(), weights.copy()
    tail[heads] = others[heads] = 0
    t, length = p[heads], np.sqrt(np.add.reduceat(tail * tail, heads))
    share = weights[heads] / np.maximum(weights[heads] + np.maximum.reduceat(others, heads), 1e-300)
    radius = np.maximum(t + share * np.maximum(length - t, 0), 0)
    move = -tail * np.repeat(np.maximum(length - radius, 0) / np.maximum(length, 1e-300), size)
    move[heads] = radius - t
    return move


repair_dual = repair


def centre(batch: Batch) -> np.ndarray:
    e = np.zeros(batch.starts[-1])
    e[batch.starts[:-1]] = np.sqrt(2)
    return e


def pattern(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    spare = np.repeat(batch.starts[1:] - 1, np.diff(batch.starts))
    own = np.flatnonzero(spare != np.arange(spare.size))
    return np.r_[own, own, spare[own]], np.r_[own, spare[own], own]


@inline_kernel
def _tail(a: np.ndarray, b: np.ndarray, m: int) -> float:
    total = 0.0
    for i in range(1, m):
        total += a[i] * b[i]
    return total


@exact_inline_kernel
def _determinant(a: np.ndarray, m: int) -> float:
    """No less than its own rounding."""
    length = np.sqrt(_tail(a, a, m))
    return max(a[0] - length, 1e-16 * a[0]) * (a[0] + length)


@exact_inline_kernel
def _span(batch: Batch, k: int) -> tuple[int, int]:
    return np.int64(batch.starts[k]), np.int64(batch.starts[k + 1] - batch.starts[k] - SPARE)  # type: ignore[return-value]


@exact_kernel
def _scaling_point(s: np.ndarray, z: np.ndarray, m: int, w: np.ndarray) -> float:
    """Fill w, and return eta."""
    of_s, of_z = np.sqrt(_determinant(s, m)), np.sqrt(_determinant(z, m))
    twice = np.sqrt(2 + 2 * max((s[0] * z[0] + _tail(s, z, m)) / (of_s * of_z), 1.0))
    over_s, over_z = 1 / (of_s * twice), 1 / (of_z * twice)
    for i in range(1, m):
        w[i] = s[i] * over_s - z[i] * over_z
    w[0] = np.sqrt(1 + _tail(w, w, m))
    return np.sqrt(of_s / of_z)


@exact_kernel
def _apply(w: np.ndarray, m: int, factor: float, sign: float, v: np.ndarray, out: np.ndarray) -> None:
    """W v with the factor eta and the sign 1; its inverse with 1 / eta and -1."""
    across = sign * _tail(w, v, m)
    along = sign * (v[0] + across / (1 + w[0]))
    out[0] = factor * (w[0] * v[0] + across)
    for i in range(1, m):
        out[i] = factor * (v[i] + along * w[i])


@exact_kernel
def shadow(batch: Batch, s: np.ndarray, out: np.ndarray) -> None:
    for k in range(batch.alpha.size):
        first, m = _span(batch, k)
        factor = 2 / _determinant(at(s, first), m)
        for i in range(first + 1, first + m):
            out[i] = -factor * s[i]
        out[first], out[first + m] = factor * s[first], 0.0


@exact_kernel
def scale(batch: Batch, s: np.ndarray, z: np.ndarray, values: np.ndarray, d: np.ndarray) -> None:
    for k in range(batch.alpha.size):
        first, m = _span(batch, k)
        rows, weights = at(values, 3 * (first - k)), at(d, first)
        u = at(rows, 2 * m)
        squared = _scaling_point(at(s, first), at(z, first), m, u) ** 2
        length = np.sqrt(_tail(u, u, m))
        stretch = (u[0] + length) ** 2
        for i in range(1, m):
            u[i] = u[i] / length if length > 1e-100 else 1.0 * (i == 1)
        u[0] = 1.0
        for i in range(m):
            rows[2 * i], rows[2 * i + 1], weights[i] = 1.0, u[i], squared
        weights[0], weights[m] = squared / (2 * stretch - 1), squared * stretch / 2


@exact_kernel
def _crossing(p: np.ndarray, step: np.ndarray, m: int) -> float:
    """The largest eigenvalue of -step, in the frame in which p is (1, 0)."""
    root = np.sqrt(_determinant(p, m))
    head = (p[0] * step[0] - _tail(p, step, m)) / root
    along, squares = (head + step[0]) / (p[0] + root), 0.0
    for i in range(1, m):
        squares += (step[i] - along * p[i]) ** 2
    return (np.sqrt(squares) - head) / root


@exact_kernel
def crossing(batch: Batch, move: tuple, least: float, margin: float) -> float:
    """This scaling is good anywhere in the cone, so it needs no margin."""
    s, z, ds, dz = move
    for k in range(batch.alpha.size):
        first, m = _span(batch, k)
        least = max(least, _crossing(at(s, first), at(ds, first), m), _crossing(at(z, first), at(dz, first), m))
    return least


@exact_kernel
def correct(batch: Batch, move: tuple, length: float, barrier: float, out: np.ndarray, work: np.ndarray) -> None:
    s, z, ds, dz = move
    for k in range(batch.alpha.size):
        first, m = _span(batch, k)
        w, point, a, b, product = at(work, 0), at(work, m), at(work, 2 * m), at(work, 3 * m), at(out, first)
        eta = _scaling_point(at(s, first), at(z, first), m, w)
        _apply(w, m, eta, 1.0, at(z, first), point)
        _apply(w, m, 1 / eta, -1.0, at(ds, first), a)
        _apply(w, m, eta, 1.0, at(dz, first), b)
        for i in range(m if length else 0):
            a[i], b[i] = point[i] + length * a[i], point[i] + length * b[i]
        product[0], product[m] = a[0] * b[0] + _tail(a, b, m), 0.0
        for i in range(1, m):
            product[i] = a[0] * b[i] + b[0] * a[i]
        if length:
            _towards(product, m, DEGREE * barrier)
        a[0] = (point[0] * product[0] - _tail(point, product, m)) / _determinant(point, m)
        for i in range(1, m):
            a[i] = (product[i] - a[0] * point[i]) / point[0]
        _apply(w, m, 1 / eta, -1.0, a, product)


@exact_inline_kernel
def _towards(product: np.ndarray, m: int, target: float) -> None:
    """Replace a Jordan product by the change that brings both of its eigenvalues within a factor of ten of `target`."""
    length, low, high = np.sqrt(_tail(product, product, m)), 0.1 * target, 10 * target
    larger, smaller = product[0] + length, product[0] - length
    up = max(min(max(larger, low), high) - larger, -high)
    down = max(min(max(smaller, low), high) - smaller, -high)
    product[0], factor = (up + down) / 2, (up - down) / max(2 * length, 1e-300)
    for i in range(1, m):
        product[i] *= factor
