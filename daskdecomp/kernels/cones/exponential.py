"""The exponential cone y exp(x / y) <= z, with the barrier -log(y log(z / y) - x) - log y - log z.

(u, v, w) is in its dual cone if (u - v, -u, w) is in the cone.
"""

import numpy as np

from daskdecomp.jit import exact_inline_kernel, exact_kernel
from daskdecomp.kernels.cones.batch import Batch, least_change
from daskdecomp.kernels.cones.triples import Triple, plus, third_of_log, times


def repair(batch: Batch, p: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The point goes to the face y = 0, or x falls, or z rises."""
    x, y, z = points = p.reshape(-1, 3).T
    positive = np.where(y > 0, y, np.nan)
    with np.errstate(all="ignore"):
        face = np.minimum(x, 0), 0 * y, np.maximum(z, 0)
        lower = np.minimum(x, y * np.log(z / positive)), y, z
        higher = x, y, np.maximum(z, y * np.exp(x / positive))
        return least_change(points, weights.reshape(-1, 3).T, [face, lower, higher]).T.ravel()


def repair_dual(batch: Batch, p: np.ndarray, weights: np.ndarray) -> np.ndarray:
    u, v, w = p.reshape(-1, 3).T
    move = repair(batch, np.c_[u - v, -u, w], weights.reshape(-1, 3)[:, [1, 0, 2]]).reshape(-1, 3).T
    return np.c_[-move[1], -move[1] - move[0], move[2]].ravel()


def centre(batch: Batch) -> np.ndarray:
    return np.tile([-0.8278383990656786, 0.8051020015847954, 1.290927709856958], batch.alpha.size)


@exact_inline_kernel
def inside(p: Triple) -> bool:
    x, y, z = p
    return y > 0 and z > 0 and x < y * np.log(z / y)


@exact_inline_kernel
def mirrored(p: Triple) -> Triple:
    return p[0] - p[1], -p[0], p[2]


@exact_inline_kernel
def _margin(p: Triple) -> tuple[float, Triple]:
    """y log(z / y) - x, no less than its own rounding, and its gradient."""
    x, y, z = p
    logarithm = np.log(z / y)
    return max(y * logarithm - x, 1e-16 * (abs(x) + y)), (-1.0, logarithm - 1, y / z)


@exact_kernel
def shadow(p: Triple) -> Triple:
    margin, slope = _margin(p)
    return plus((0.0, 1 / p[1], 1 / p[2]), 1 / margin, slope)


@exact_kernel
def hessian_root(p: Triple) -> tuple:
    _, y, z = p
    margin, slope = _margin(p)
    apart, together = np.sqrt(y / margin + 0.5), np.sqrt(0.5)
    return times(1 / margin, slope), (0.0, apart / y, -apart / z), (0.0, together / y, together / z)


@exact_kernel
def dual_shadow(p: Triple) -> Triple:
    """The margin over y is the k with k + log(1 + k) = the dual's margin. Newton's method rises to it."""
    a, v, w = -p[0], p[1], p[2]
    ratio = np.log(w / a)
    target = max(v / a + 1 + ratio, 1e-16)
    k = max(target / 2, target - np.log1p(target))
    for _ in range(20):
        change = (target - k - np.log1p(k)) * (1 + k) / (2 + k)
        k += change
        if change < 1e-7 * k:
            break
    y = 1 / (a * k)
    return y * (np.log1p(k) - ratio) - 1 / a, y, (1 + k) / (k * w)


@exact_kernel
def third(p: Triple, a: Triple, b: Triple) -> Triple:
    _, y, z = p
    margin, slope = _margin(p)
    ya, za, yb, zb = a[1] / y, a[2] / z, b[1] / y, b[2] / z
    da, db, bend = ya - za, yb - zb, (0.0, -1.0, y / z)
    bent = times(da, bend), times(db, bend), (0.0, ya * db + yb * da - da * db, -y / z * (za * db + zb * da))
    return plus(third_of_log(margin, slope, bent, a, b), -2.0, (0.0, ya * yb / y, za * zb / z))
