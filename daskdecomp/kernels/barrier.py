"""The vector work of the primal-dual interior-point method, on a partition or on the root.

Every row gets a slack w = E x + T z that carries its bounds, and v stacks x and w. Each finite bound
of a v that is not fixed has a distance s > 0 and a multiplier z > 0. A step aims the products s z at
`scale * aim + shift`; after eliminating ds and dz, that only changes the right-hand side.
"""

from typing import NamedTuple

import numpy as np

from daskdecomp.jit import at, exact_kernel, kernel
from daskdecomp.kernels.equilibration import Scales
from daskdecomp.model.partition import Partition


class Layout(NamedTuple):
    owner: np.ndarray
    """The entry of v that each bound is on. The first `lowers` are lower bounds."""
    bound: np.ndarray
    lowers: int
    scale: np.ndarray
    """The size of one scaled unit of each v; negative if that v is fixed."""
    curvature: np.ndarray
    """The diagonal of Q, or nothing."""


class Iterate(NamedTuple):
    x: np.ndarray
    """All of v."""
    y: np.ndarray
    s: np.ndarray
    z: np.ndarray


class Linearisation(NamedTuple):
    d: np.ndarray
    """The inverse of the Hessian's diagonal over v, barrier and regularisation included."""
    reduced: np.ndarray
    """The Lagrangian's gradient over v, without the bounds' multipliers."""
    infeasibility: np.ndarray
    row_weight: np.ndarray
    """What makes a row's residual relative, as the stopping test does."""


class Direction(NamedTuple):
    v: np.ndarray
    y: np.ndarray


class Aim(NamedTuple):
    scale: float
    shift: float


class Regularisation(NamedTuple):
    """A variable's diagonal gains primal / (|v| + x_size)^2 in scaled units; a row's, likewise with y.

    That is the curvature of a distant barrier, so it fades with the barrier parameter.
    """

    primal: float
    dual: float
    x_size: float
    y_size: float
    floor: float
    """The least diagonal of a scaled row."""
    softness: float
    """If positive, rows are not constraints: a violation r costs r^2 / (2 softness), scaled."""


def lay_out(part: Partition, scales: Scales) -> Layout:
    lower, upper = np.r_[part.lower, part.row_lower], np.r_[part.upper, part.row_upper]
    moving = lower < upper
    below, above = np.flatnonzero(moving & (lower > -np.inf)), np.flatnonzero(moving & (upper < np.inf))
    scale = np.r_[scales.columns, 1 / scales.rows].astype(np.float32)
    scale[~moving] *= -1
    curvature = np.zeros(0) if part.Q is None else part.Q.diagonal()
    return Layout(np.r_[below, above].astype(np.int32), np.r_[lower[below], upper[above]], below.size, scale, curvature)


def linearise(
    layout: Layout, it: Iterate, gradient: np.ndarray, curvature: np.ndarray, products: tuple, reg: Regularisation
) -> tuple[Linearisation, np.ndarray]:
    """Also returns the rows' diagonal in the Newton system."""
    size, p = it.x.size, it.y.size
    out, diagonal = Linearisation(np.zeros(size), np.empty(size), np.empty(p), np.empty(p)), np.empty(p)
    _linearise(layout, it, gradient, curvature, *products, reg, out, diagonal)
    return out, diagonal


@kernel
def _linearise(
    layout: Layout,
    it: Iterate,
    gradient: np.ndarray,
    curvature: np.ndarray,
    activity: np.ndarray,
    pull: np.ndarray,
    reg: Regularisation,
    out: Linearisation,
    diagonal: np.ndarray,
) -> None:
    n, d, scale = gradient.size, at(out.d, 0), at(layout.scale, 0)
    for j in range(curvature.size):
        d[j] = curvature[j]
    for k in range(it.s.size):
        d[layout.owner[k]] += it.z[k] / it.s[k]
    for j in range(it.x.size):
        square = (abs(it.x[j]) + reg.x_size * scale[j]) ** 2
        d[j] = square / (d[j] * square + reg.primal) if scale[j] > 0 else 0.0
    for j in range(n):
        out.reduced[j] = gradient[j] - pull[0, j]
    slack, reduced = at(it.x, n), at(out.reduced, n)
    for i in range(it.y.size):
        unit, reduced[i] = np.float64(abs(scale[n + i])), it.y[i]
        out.infeasibility[i] = slack[i] - activity[0, i] - reg.softness * unit * unit * it.y[i]
        out.row_weight[i] = 1 / (1 + activity[1, i])
        proximal = max(reg.dual / (abs(it.y[i]) * unit + reg.y_size) ** 2, reg.floor)
        diagonal[i] = d[n + i] + (proximal + reg.softness) * unit * unit


def right_side(
    layout: Layout, it: Iterate, lin: Linearisation, aims: np.ndarray, aim: Aim, residuals: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The right-hand sides over v and over the rows. With `residuals` 0, only the part due to the aim."""
    r, ry = np.empty(it.x.size), np.empty(it.y.size)
    _right_side(layout, it, lin, aims if aims.size else it.s, aim.scale, aim.shift, residuals, r, ry)
    return r, ry


@exact_kernel
def _right_side(
    layout: Layout,
    it: Iterate,
    lin: Linearisation,
    aims: np.ndarray,
    scale: float,
    shift: float,
    residuals: float,
    r: np.ndarray,
    ry: np.ndarray,
) -> None:
    v, out, n = at(it.x, 0), at(r, 0), r.size - ry.size
    for j in range(r.size):
        r[j] = -residuals * lin.reduced[j]
    for k in range(it.s.size):
        j, sign = layout.owner[k], 1.0 if k < layout.lowers else -1.0
        off = sign * (v[j] - layout.bound[k]) - it.s[k]
        out[j] += sign * (scale * aims[k] + shift - residuals * it.z[k] * off) / it.s[k]
    for i in range(ry.size):
        ry[i] = residuals * lin.infeasibility[i] + at(lin.d, n)[i] * out[n + i]


def direction(lin: Linearisation, r: np.ndarray, dx: np.ndarray, dy: np.ndarray) -> Direction:
    """Recover the slacks' step."""
    return Direction(np.concatenate([dx, lin.d[dx.size :] * (r[dx.size :] - dy)]), dy)


def bound_steps(
    layout: Layout, it: Iterate, step: Direction, aims: np.ndarray, aim: Aim
) -> tuple[np.ndarray, np.ndarray]:
    """ds and dz."""
    ds, dz = np.empty(it.s.size), np.empty(it.s.size)
    _bound_steps(layout, it, step.v, aims if aims.size else it.s, aim.scale, aim.shift, ds, dz)
    return ds, dz


@exact_kernel
def _bound_steps(
    layout: Layout,
    it: Iterate,
    dv: np.ndarray,
    aims: np.ndarray,
    scale: float,
    shift: float,
    ds: np.ndarray,
    dz: np.ndarray,
) -> None:
    v, step = at(it.x, 0), at(dv, 0)
    for k in range(ds.size):
        j, sign = layout.owner[k], 1.0 if k < layout.lowers else -1.0
        ds[k] = (sign * (v[j] - layout.bound[k]) - it.s[k]) + sign * step[j]
    for k in range(ds.size):
        dz[k] = (scale * aims[k] + shift - it.z[k] * ds[k]) / it.s[k] - it.z[k]


@kernel
def reach(s: np.ndarray, z: np.ndarray, ds: np.ndarray, dz: np.ndarray) -> tuple[float, float, float, float, float]:
    """The largest of -ds/s and of -dz/z, and the sums of ds z, s dz and ds dz."""
    primal = dual = first = second = third = 0.0
    for k in range(s.size):
        if -ds[k] > primal * s[k]:
            primal = -ds[k] / s[k]
        if -dz[k] > dual * z[k]:
            dual = -dz[k] / z[k]
    for k in range(s.size):
        first += ds[k] * z[k]
        second += s[k] * dz[k]
        third += ds[k] * dz[k]
    return primal, dual, first, second, third


def advance(it: Iterate, step: Direction, ds: np.ndarray, dz: np.ndarray, primal: float, dual: float) -> Iterate:
    """The next iterate, written over `ds` and `dz`."""
    new = Iterate(step.v.copy(), step.y.copy(), ds, dz)
    for old, change, length in zip(it, new, (primal, dual, primal, dual), strict=True):
        _move(old, change, length)
    return new


@kernel
def _move(old: np.ndarray, change: np.ndarray, length: float) -> None:
    for k in range(old.size):
        change[k] = old[k] + length * change[k]


@kernel
def recentre(
    it: Iterate, ds: np.ndarray, dz: np.ndarray, aims: np.ndarray, aim: Aim, primal: float, dual: float, out: np.ndarray
) -> None:
    """Gondzio's corrector: aim the products that longer steps would leave far from `aim.shift` back at it."""
    low, high = 0.1 * aim.shift, 10 * aim.shift
    for k in range(out.size):
        product = (it.s[k] + primal * ds[k]) * (it.z[k] + dual * dz[k])
        out[k] = aim.scale * aims[k] + max(min(max(product, low), high) - product, -high)


@kernel
def residual_size(residual: np.ndarray, weight: np.ndarray, multiplier: np.ndarray) -> tuple[float, float]:
    """The largest weighted entry, and the residual's share of the gap."""
    largest = gap = 0.0
    for i in range(residual.size):
        largest = max(largest, abs(residual[i]) * weight[i])
        gap += abs(residual[i] * multiplier[i])
    return largest, gap
