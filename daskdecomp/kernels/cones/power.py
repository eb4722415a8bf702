"""The power cone |z| <= f = x^a y^b with a + b = 1, and the barrier -log(f^2 - z^2) - b log x - a log y.

(u, v, w) is in its dual cone if (u / a, v / b, w) is in the cone.
"""

import numpy as np

from daskdecomp.jit import exact_inline_kernel, exact_kernel
from daskdecomp.kernels.cones.batch import Batch, least_change
from daskdecomp.kernels.cones.triples import Triple, plus, third_of_log, times


def repair(batch: Batch, p: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """x and y rise to 0 at least. Then z shrinks, or x rises, or y does."""
    points, a, b = p.reshape(-1, 3).T, batch.alpha, 1 - batch.alpha
    x, y, z = np.maximum(points[0], 0), np.maximum(points[1], 0), points[2]
    with np.errstate(all="ignore"):
        mean = x**a * y**b
        shrunk = x, y, np.clip(z, -mean, mean)
        wider = np.maximum(x, (np.abs(z) / y**b) ** (1 / a)), y, z
        taller = x, np.maximum(y, (np.abs(z) / x**a) ** (1 / b)), z
        return least_change(points, weights.reshape(-1, 3).T, [shrunk, wider, taller]).T.ravel()


def repair_dual(batch: Batch, p: np.ndarray, weights: np.ndarray) -> np.ndarray:
    unit = np.c_[batch.alpha, 1 - batch.alpha, np.ones(batch.alpha.size)].ravel()
    return unit * repair(batch, p / unit, weights / unit)


def centre(batch: Batch) -> np.ndarray:
    return np.sqrt(np.c_[1 + batch.alpha, 2 - batch.alpha, 0 * batch.alpha]).ravel()


@exact_inline_kernel
def _mean(p: Triple, a: float) -> float:
    return p[1] * np.exp(a * np.log(p[0] / p[1]))


@exact_inline_kernel
def inside(p: Triple, a: float) -> bool:
    return p[0] > 0 and p[1] > 0 and abs(p[2]) < _mean(p, a)


@exact_inline_kernel
def mirrored(p: Triple, a: float) -> Triple:
    return p[0] / a, p[1] / (1 - a), p[2]


@exact_inline_kernel
def _tilt(p: Triple, a: float) -> tuple[float, float]:
    """f, and z / f, which rounding may not take to 1 or -1."""
    mean = _mean(p, a)
    return mean, min(max(p[2] / mean, 2e-16 - 1), 1 - 2e-16)


@exact_kernel
def shadow(p: Triple, a: float) -> Triple:
    mean, r = _tilt(p, a)
    g = 2 / ((1 - r) * (1 + r))
    return (a * g + 1 - a) / p[0], ((1 - a) * g + a) / p[1], -g * r / mean


@exact_kernel
def hessian_root(p: Triple, a: float) -> tuple:
    """Squares completed in dz, then in df / f, then in dx / x - dy / y."""
    (mean, r), b = _tilt(p, a), 1 - a
    growth, apart = (a / p[0], b / p[1], 0.0), (1 / p[0], -1 / p[1], 0.0)
    room, stiff = (1 - r) * (1 + r), 1 + 2 / (1 + r * r)
    return (
        times(np.sqrt(2 + 2 * r * r) / room, plus((0.0, 0.0, 1 / mean), -2 * r / (1 + r * r), growth)),
        times(np.sqrt(stiff), plus(growth, (b - a) / stiff, apart)),
        times(np.sqrt(2 * a * b / room + a**3 + b**3 - (b - a) ** 2 / stiff), apart),
    )


@exact_kernel
def dual_shadow(p: Triple, a: float) -> Triple:
    """t = -log |z / f| solves a concave, rising equation. Newton's method rises to it."""
    b = 1 - a
    target = min(max(np.log(_mean(mirrored(p, a), a) / abs(p[2])), 1e-16), 1e3)
    t = target / 2
    for _ in range(30):
        k = -np.expm1(-2 * t) / 2
        slope = 1 + (1 - 2 * k) * a * b * (1 / (a + k * b) + 1 / (b + k * a))
        change = (target - t - a * np.log1p(k * b / a) - b * np.log1p(k * a / b)) / slope
        t += change
        if change < 1e-7 * t:
            break
    g = -2 / np.expm1(-2 * t)
    x, y = (a * g + b) / p[0], (b * g + a) / p[1]
    return x, y, -np.sign(p[2]) * np.exp(-t) * _mean((x, y, 0.0), a)


@exact_kernel
def third(p: Triple, a: float, first: Triple, second: Triple) -> Triple:
    (x, y, _), (mean, r), b = p, _tilt(p, a), 1 - a
    x1, y1, x2, y2 = first[0] / x, first[1] / y, second[0] / x, second[1] / y
    d1, d2, bx, by = x1 - y1, x2 - y2, -a * b * mean / x, -a * b * mean / y
    change = bx * (a * d1 * d2 - x1 * d2 - x2 * d1), by * (b * d1 * d2 + y1 * d2 + y2 * d1), 0.0
    bent = times(d1, (bx, -by, 0.0)), times(d2, (bx, -by, 0.0)), change
    total = -2 * b * x1 * x2 / x, -2 * a * y1 * y2 / y, 0.0
    for sign in (-1.0, 1.0):
        slope = a * mean / x, b * mean / y, sign
        total = plus(total, 1.0, third_of_log(mean * (1 + sign * r), slope, bent, first, second))
    return total
