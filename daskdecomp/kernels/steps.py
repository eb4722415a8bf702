"""Moving along an interior-point direction. The steps ds and dz follow from dv, and are never stored."""

import numpy as np

from daskdecomp.jit import at, exact_inline_kernel, exact_kernel, inline_kernel, kernel, rank, unrank
from daskdecomp.kernels.barrier import Aim, Direction, Iterate, Layout, extent, in_stretches, run_of


def _move(layout: Layout, it: Iterate, step: Direction, aims: np.ndarray, aim: Aim) -> tuple:
    own = aims if aims.size else it.s
    return layout.runs, layout.bound, it.x, it.s, it.z, step.v, own, aim.scale, layout.emphasis * aim.shift


@inline_kernel
def _open(move: tuple, index: int) -> tuple:
    """A run's first bound, its length, and pointers to what `_bound` reads."""
    runs, bound, v, s, z, dv, aims, scale, shift = move
    first, entry, count, sign = run_of(runs, index)
    own = at(bound, first), at(v, entry), at(s, first), at(z, first), at(dv, entry), at(aims, first)
    return first, count, (own, sign, scale, shift)


@exact_inline_kernel
def _bound(run: tuple, k: int) -> tuple[float, float, float, float]:
    """s, z, ds and dz."""
    (bound, v, s, z, dv, aims), sign, scale, shift = run
    ds = (sign * (v[k] - bound[k]) - s[k]) + sign * dv[k]
    return s[k], z[k], ds, (scale * aims[k] + shift - z[k] * ds) / s[k] - z[k]


def reach(layout: Layout, it: Iterate, step: Direction, aims: np.ndarray, aim: Aim, out: np.ndarray) -> np.ndarray:
    """The largest of -ds/s and of -dz/z, and the sums of ds z, s dz and ds dz. `out`, unless empty, gets ds dz."""
    found = in_stretches(layout, 0.0, _reach, _move(layout, it, step, aims, aim), layout.stretches, out)
    total = np.array(found[0])
    for other in found[1:]:
        total[:2], total[2:] = np.maximum(total[:2], other[:2]), total[2:] + other[2:]
    return total


@kernel
def _reach(move: tuple, stretches: np.ndarray, out: np.ndarray, start: int, stop: int) -> tuple:
    primal = dual = 0
    first_order = other_order = second_order = 0.0
    for index in range(stretches[start], stretches[stop]):
        first, count, run = _open(move, index)
        for k in range(count):
            s, z, ds, dz = _bound(run, k)
            primal, dual = max(primal, rank(-ds / s)), max(dual, rank(-dz / z))
            first_order += ds * z
            other_order += s * dz
            second_order += ds * dz
            if out.size:
                at(out, first)[k] = ds * dz
    return unrank(primal), unrank(dual), first_order, other_order, second_order


def advance(
    layout: Layout, it: Iterate, step: Direction, aims: np.ndarray, aim: Aim, lengths: tuple, floors: tuple
) -> Iterate:
    """The last two each have a number for s and one for z. What would fall below its floor's share rebounds."""
    new = Iterate(np.empty(it.x.size), np.empty(it.y.size), np.empty(it.s.size), np.empty(it.s.size))
    move = _move(layout, it, step, aims, aim)
    in_stretches(layout, 0.5, _advance, move, layout.stretches, it.y, step.y, (*lengths, *floors), new)
    return new


@exact_kernel
def _advance(
    move: tuple, stretches: np.ndarray, y: np.ndarray, dy: np.ndarray, sizes: tuple, new: Iterate, begin: int, end: int
) -> None:
    (primal, dual, s_floor, z_floor), v, dv, n = sizes, at(move[2], 0), at(move[5], 0), new.x.size - y.size
    for stretch in range(begin, end):
        for index in range(stretches[stretch], stretches[stretch + 1]):
            first, count, run = _open(move, index)
            new_s, new_z = at(new.s, first), at(new.z, first)
            for k in range(count):
                s, z, ds, dz = _bound(run, k)
                new_s[k], new_z[k] = _rebound(s, s + primal * ds, s_floor), _rebound(z, z + dual * dz, z_floor)
        start, slacks, stop = extent(stretch, new.x.size, n)
        for j in range(start, stop):
            at(new.x, 0)[j] = v[j] + primal * dv[j]
        for j in range(slacks, stop):
            at(new.y, -n)[j] = at(y, -n)[j] + dual * at(dy, -n)[j]


@exact_inline_kernel
def _rebound(old: float, new: float, floor: float) -> float:
    """As far inside as it would have been outside, but no further than it was."""
    return max(new, floor * old, min(-new, old))


def recentre(
    layout: Layout, it: Iterate, step: Direction, aims: np.ndarray, aim: Aim, primal: float, dual: float
) -> np.ndarray:
    """Gondzio's corrector: aim the products that longer steps would leave far from `aim.shift` back at it."""
    out = np.empty(it.s.size)
    in_stretches(layout, 0.0, _recentre, _move(layout, it, step, aims, aim), layout.stretches, primal, dual, out)
    return out


@kernel
def _recentre(
    move: tuple, stretches: np.ndarray, primal: float, dual: float, out: np.ndarray, start: int, stop: int
) -> None:
    aims, scale, shift = move[6:]
    low, high = 0.1 * shift, 10 * shift
    for index in range(stretches[start], stretches[stop]):
        first, count, run = _open(move, index)
        old, new = at(aims, first), at(out, first)
        for k in range(count):
            s, z, ds, dz = _bound(run, k)
            product = (s + primal * ds) * (z + dual * dz)
            new[k] = scale * old[k] + max(min(max(product, low), high) - product, -high)
