"""The vector work of the primal-dual interior-point method, on a partition or on the root.

Every row gets a slack w = E x + T z that carries its bounds, and v stacks x and w. Each finite bound
of a v that is not fixed has a distance s > 0 and a multiplier z > 0. A step aims the products s z at
`scale * aim + shift`; after eliminating ds and dz, that only changes the right-hand side.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from daskdecomp.jit import at, exact_kernel, inline_kernel, kernel, rank, unrank
from daskdecomp.kernels.equilibration import Scales
from daskdecomp.model.partition import Partition
from daskdecomp.runtime.threads import in_turns, share_count

# So many entries of every vector stay in the cache together. Threads take whole stretches.
STRETCH = 2048
# The numbers that a kernel reads and writes for a bound.
_TOUCHED = 6


class Layout(NamedTuple):
    runs: np.ndarray
    """The bounds, in runs on consecutive entries of v: the first bound, its entry, the count, and 1 (lower) or -1."""
    stretches: np.ndarray
    """The first run of each stretch of v, and then their number."""
    bounds_before: np.ndarray
    """The number of bounds in the runs before each of those."""
    bound: np.ndarray
    scale: np.ndarray
    """The size of one scaled unit of each v; negative if that v is fixed."""
    curvature: np.ndarray
    """The diagonal of Q, or nothing."""
    emphasis: float = 1.0
    """These bounds aim their products s z at this multiple of the barrier."""
    row_length: float = 1.0
    """No row has more entries. A slack sums that many variables, and must be free to move that much further."""


class Iterate(NamedTuple):
    x: np.ndarray
    """All of v."""
    y: np.ndarray
    s: np.ndarray
    z: np.ndarray


class Origin(NamedTuple):
    """Where v was when the run began. Its size counts from there, so that shifting a variable changes nothing."""

    v: np.ndarray = np.zeros(0)
    """Empty if all of it is 0."""


class Linearisation(NamedTuple):
    d: np.ndarray
    """The inverse of the Hessian's diagonal over v, barrier and regularisation included."""
    affine: np.ndarray
    """The right-hand side over v of a step that aims every product s z at 0."""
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
    barrier: float
    leash: float
    """Each nearby bound pulls with a force barrier / leash, or the barrier could push a variable out for ever."""
    floor: float
    """The least diagonal of a scaled row."""
    softness: float
    """If positive, rows are not constraints: a violation r costs r^2 / (2 softness), scaled."""


def lay_out(part: Partition, scales: Scales) -> Layout:
    lower, upper = np.concatenate([part.lower, part.row_lower]), np.concatenate([part.upper, part.row_upper])
    moving = lower < upper
    below, above = np.flatnonzero(moving & (lower > -np.inf)), np.flatnonzero(moving & (upper < np.inf))
    scale = np.concatenate([scales.columns, 1 / scales.rows]).astype(np.float32)
    scale[~moving] *= -1
    curvature = np.zeros(0) if part.Q is None else part.Q.diagonal()
    longest = float(np.diff(part.E.indptr).max(initial=1))
    bound = np.concatenate([lower[below], upper[above]])
    return Layout(*_runs(below, above, scale.size), bound, scale, curvature, 1.0, longest)


def _runs(below: np.ndarray, above: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first three fields of a `Layout`, from the entries with lower bounds and those with upper ones."""
    owner, begins = np.concatenate([below, above]), np.ones(below.size + above.size + 1, bool)
    begins[1:-1] = (owner[1:] != owner[:-1] + 1) | (owner[1:] % STRETCH == 0)
    begins[below.size] = True
    ends = np.flatnonzero(begins)
    first, stretch = ends[:-1], owner[ends[:-1]] // STRETCH
    runs = np.array([first, owner[first], ends[1:] - first, np.where(first < below.size, 1, -1)], np.int32).T
    runs = np.ascontiguousarray(runs[order := np.argsort(stretch, kind="stable")])
    stretches = np.searchsorted(stretch[order], np.arange(-(-size // STRETCH) + 1))
    return runs, stretches, np.concatenate([[0], np.cumsum(runs[:, 2])])[stretches]


def in_stretches(layout: Layout, entries: float, function: Callable[..., Any], *args: Any) -> list[Any]:
    """Call a kernel whose last arguments are a first stretch and a last, once for each thread's share.

    Its work on an entry of v is `entries` times that on a bound.
    """
    count = layout.stretches.size - 1
    if (shares := share_count(_TOUCHED * (layout.bound.size + entries * layout.scale.size))) == 1:
        return [function(*args, 0, count)]
    work = layout.bounds_before + entries * STRETCH * np.arange(count + 1)
    ends = [*np.searchsorted(work, work[-1] / shares * np.arange(shares)).tolist(), count]
    return in_turns(lambda share: function(*args, *ends[share : share + 2]), shares)


def owners(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """For each bound, its entry of v and its sign."""
    first, entry, count, sign = layout.runs[np.argsort(layout.runs[:, 0], kind="stable")].T
    return np.repeat(entry - first, count) + np.arange(layout.bound.size), np.repeat(sign, count)


@inline_kernel
def run_of(runs: np.ndarray, index: int) -> tuple:
    run = at(runs, 4 * index)
    return np.int64(run[0]), np.int64(run[1]), np.int64(run[2]), np.float64(run[3])


@inline_kernel
def extent(stretch: int, size: int, n: int) -> tuple[int, int, int]:
    """Where a stretch begins, where its slacks begin, and where it ends, in a v of `size` entries and n variables."""
    start, stop = stretch * STRETCH, min((stretch + 1) * STRETCH, size)
    return start, min(max(n, start), stop), stop


def linearise(
    layout: Layout,
    it: Iterate,
    origin: Origin,
    gradient: np.ndarray,
    curvature: np.ndarray,
    products: tuple,
    reg: Regularisation,
) -> tuple[Linearisation, np.ndarray]:
    """Also returns the rows' diagonal in the Newton system."""
    size, p = it.x.size, it.y.size
    out, diagonal = Linearisation(np.empty(size), np.empty(size), np.empty(p), np.empty(p)), np.empty(p)
    in_stretches(layout, 1.5, _linearise, layout, it, origin.v, gradient, curvature, *products, reg, out, diagonal)
    return out, diagonal


@exact_kernel
def _linearise(
    layout: Layout,
    it: Iterate,
    origin: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    activity: np.ndarray,
    pull: np.ndarray,
    reg: Regularisation,
    out: Linearisation,
    diagonal: np.ndarray,
    first_stretch: int,
    last_stretch: int,
) -> None:
    n, d, scale, affine = gradient.size, at(out.d, 0), at(layout.scale, 0), at(out.affine, 0)
    x, y, slope, bend, old = at(it.x, 0), at(it.y, -n), at(gradient, 0), at(curvature, 0), at(origin, 0)
    sums, sizes, weight = at(activity, -n), at(activity, it.y.size - n), at(out.row_weight, -n)
    for stretch in range(first_stretch, last_stretch):
        start, slacks, stop = extent(stretch, it.x.size, n)
        for j in range(start, slacks):
            d[j], affine[j] = bend[j] if curvature.size else 0.0, at(pull, 0)[j] - slope[j]
        for j in range(slacks, stop):
            d[j], affine[j] = 0.0, -y[j]
        for index in range(layout.stretches[stretch], layout.stretches[stretch + 1]):
            first, entry, count, sign = run_of(layout.runs, index)
            s, z, bound, v = at(it.s, first), at(it.z, first), at(layout.bound, first), at(x, entry)
            stiffness, side = at(d, entry), at(affine, entry)
            for k in range(count):
                stiffness[k] += z[k] / s[k]
            for k in range(count):
                leash = reg.leash * at(scale, entry)[k]
                back = reg.barrier / leash if abs(bound[k] - (old[entry + k] if origin.size else 0.0)) < leash else 0.0
                side[k] -= sign * (z[k] / s[k] * (sign * (v[k] - bound[k]) - s[k]) + back)
        for j in range(start, stop):
            length = 1.0 if j < n else layout.row_length
            size = abs(x[j] - (old[j] if origin.size else 0.0)) + reg.x_size * scale[j] * length
            d[j] = size * size / (d[j] * size * size + reg.primal) if scale[j] > 0 else 0.0
        for j in range(slacks, stop):
            unit = np.float64(abs(scale[j]))
            at(out.infeasibility, -n)[j] = x[j] - sums[j] - reg.softness * unit * unit * y[j]
            weight[j] = 1 / (1 + sizes[j])
            proximal = max(reg.dual / (abs(y[j]) * unit + reg.y_size) ** 2, reg.floor)
            at(diagonal, -n)[j] = d[j] + (proximal + reg.softness) * unit * unit


def right_side(
    layout: Layout, it: Iterate, lin: Linearisation, aims: np.ndarray, aim: Aim, residuals: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The right-hand sides over v and over the rows. With `residuals` 0, only the part due to the aim."""
    r, ry = np.empty(it.x.size), np.empty(it.y.size)
    own, shift = aims if aims.size else it.s, layout.emphasis * aim.shift
    in_stretches(layout, 1.0, _right_side, layout, it, lin, own, aim.scale, shift, residuals, r, ry)
    return r, ry


@kernel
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
    first_stretch: int,
    last_stretch: int,
) -> None:
    n, side, affine, d = r.size - ry.size, at(r, 0), at(lin.affine, 0), at(lin.d, 0)
    for stretch in range(first_stretch, last_stretch):
        start, slacks, stop = extent(stretch, r.size, n)
        for j in range(start, stop):
            side[j] = affine[j] if residuals else 0.0
        for index in range(layout.stretches[stretch], layout.stretches[stretch + 1] if scale or shift else 0):
            first, entry, count, sign = run_of(layout.runs, index)
            s, own, out = at(it.s, first), at(aims, first), at(r, entry)
            for k in range(count):
                out[k] += sign * (scale * own[k] + shift) / s[k]
        for j in range(slacks, stop):
            at(ry, -n)[j] = residuals * at(lin.infeasibility, -n)[j] + d[j] * side[j]


def direction(lin: Linearisation, r: np.ndarray, dy: np.ndarray) -> Direction:
    """Recover the slacks' step, in place. `r` holds dx, and then the slacks' right-hand side."""
    _slack_steps(lin.d, r, dy)
    return Direction(r, dy)


@kernel
def _slack_steps(d: np.ndarray, r: np.ndarray, dy: np.ndarray) -> None:
    weights, slack = at(d, r.size - dy.size), at(r, r.size - dy.size)
    for i in range(dy.size):
        slack[i] = weights[i] * (slack[i] - dy[i])


@kernel
def add_stiffness(d: np.ndarray, dx: np.ndarray, pull: np.ndarray) -> None:
    """Overwrite `pull` with dx / d - pull, and with 0 where a variable is fixed."""
    for j in range(dx.size):
        pull[j] = 0.0 if d[j] == 0 else dx[j] / max(d[j], 1e-300) - pull[j]


@kernel
def residual_size(residual: np.ndarray, weight: np.ndarray, multiplier: np.ndarray) -> tuple[float, float]:
    """The largest weighted entry, and the residual's share of the gap."""
    largest, gap = 0, 0.0
    for i in range(residual.size):
        largest = max(largest, rank(abs(residual[i] * weight[i])))
        gap += abs(residual[i] * multiplier[i])
    return unrank(largest), gap
