"""Dahl and Andersen's scaling and corrector (2022), for cones of three entries with a barrier F of degree 3.

Such a cone's file gives `inside`, `mirrored` (from its dual cone onto it), `shadow` (-F'), `dual_shadow` (its inverse),
`hessian_root` (the rows of an L with F'' = L'L) and `third` (F''' along two vectors). The scaling is found in the frame
of L, where the Hessian is I and nothing large cancels. An alpha of 0 stands for the exponential cone.
"""

import numpy as np

from daskdecomp.jit import exact_inline_kernel, exact_kernel
from daskdecomp.kernels.cones import exponential, power
from daskdecomp.kernels.cones.batch import Batch
from daskdecomp.kernels.cones.triples import Triple, combine, cross, dot, dots, inverse, plus, put, times, triple

DEGREE, SPARE = 3, 0
# Nearer than this to the central path, the second secant equation is mostly rounding, and nearly holds anyway.
_CENTRAL = 1e-3
# Searches along a line end within this share.
_PRECISION = 1e-4
# A step goes about this share of the way to the boundary, so that is where its centrality is tested.
_FRACTION = 0.99
# So many cuts shorten a step sixtyfold.
_BACKTRACKS = 14


def pattern(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    rows = np.repeat(np.arange(batch.starts[-1]), 3)
    return rows, rows - rows % 3 + np.arange(rows.size) % 3


@exact_kernel
def _inside(p: Triple, alpha: float) -> bool:
    return power.inside(p, alpha) if alpha else exponential.inside(p)


@exact_inline_kernel
def _mirrored(p: Triple, alpha: float) -> Triple:
    return power.mirrored(p, alpha) if alpha else exponential.mirrored(p)


@exact_inline_kernel
def _shadow(s: Triple, alpha: float) -> Triple:
    return power.shadow(s, alpha) if alpha else exponential.shadow(s)


@exact_inline_kernel
def _hessian_root(s: Triple, alpha: float) -> tuple:
    return power.hessian_root(s, alpha) if alpha else exponential.hessian_root(s)


@exact_kernel
def shadow(batch: Batch, s: np.ndarray, out: np.ndarray) -> None:
    for k in range(batch.alpha.size):
        put(out, k, _shadow(triple(s, k), batch.alpha[k]))


@exact_inline_kernel
def _unit(a: Triple) -> Triple:
    return times(1 / np.sqrt(dot(a, a)), a)


@exact_kernel
def _basis(s: Triple, z: Triple, alpha: float, L: tuple, back: tuple) -> tuple:
    """In the frame of L, three vectors whose outer products add up to a map of z to s, and of -F'(s) to z's shadow."""
    own, dual = dots(L, s), dots(back, z)
    mu = max(dot(own, dual), 1e-300) / DEGREE
    off, along = plus(dual, -mu, own), _unit(dual)
    if dot(off, off) > (_CENTRAL * mu) ** 2:
        image = power.dual_shadow(z, alpha) if alpha else exponential.dual_shadow(z)
        other = plus(own, -mu, dots(L, image))
        other = plus(other, -dot(other, along), along)
        product = dot(other, off)
        if product > 0:
            last = times(1 / np.sqrt(mu), _unit(cross(own, off)))
            return times(1 / np.sqrt(DEGREE * mu), own), times(1 / np.sqrt(product), other), last
    first = 1.0 * (abs(along[0]) < 0.7)
    across = times(1 / np.sqrt(mu), _unit(cross(along, (first, 1 - first, 0.0))))
    return times(1 / np.sqrt(DEGREE * mu), own), across, cross(along, across)


@exact_kernel
def scale(batch: Batch, s: np.ndarray, z: np.ndarray, values: np.ndarray, d: np.ndarray) -> None:
    for k in range(batch.alpha.size):
        L = _hessian_root(triple(s, k), batch.alpha[k])
        back = inverse(L)
        basis = _basis(triple(s, k), triple(z, k), batch.alpha[k], L, back)
        for j in range(3):
            column = combine(back, basis[j])
            d[3 * k + j] = dot(column, column)
            values[9 * k + j], values[9 * k + 3 + j], values[9 * k + 6 + j] = _unit(column)


@exact_kernel
def _entering(p: Triple, step: Triple, alpha: float, least: float) -> float:
    """The least t from `least` > 0 on, or a little more, with t p + step inside. p is inside."""
    if _inside(plus(step, least, p), alpha):
        return least
    most = 2 * least
    while most < 1e30 * least and most < 1e300 and not _inside(plus(step, most, p), alpha):
        least, most = most, 8 * most
    while most - least > _PRECISION * most:
        middle = (least + most) / 2
        least, most = (least, middle) if _inside(plus(step, middle, p), alpha) else (middle, most)
    return most


@exact_kernel
def _is_central(s: Triple, z: Triple, alpha: float, margin: float) -> bool:
    return _inside(_mirrored(plus(z, -margin * dot(s, z) / DEGREE, _shadow(s, alpha)), alpha), alpha)


@exact_kernel
def crossing(batch: Batch, move: tuple, least: float, margin: float) -> float:
    s, z, ds, dz = move
    for k in range(batch.alpha.size):
        alpha = batch.alpha[k]
        least = _entering(triple(s, k), triple(ds, k), alpha, least)
        least = _entering(_mirrored(triple(z, k), alpha), _mirrored(triple(dz, k), alpha), alpha, least)
    for k in range(batch.alpha.size if margin else 0):
        least = _backtrack(move, k, batch.alpha[k], max(least, _FRACTION), margin)
    return least


@exact_inline_kernel
def _backtrack(move: tuple, k: int, alpha: float, least: float, margin: float) -> float:
    """The cuts begin small and grow. A cone that is outside the margin already need only stay about where it is."""
    s, z, ds, dz = triple(move[0], k), triple(move[1], k), triple(move[2], k), triple(move[3], k)
    for turn in range(_BACKTRACKS):
        if _is_central(plus(s, _FRACTION / least, ds), plus(z, _FRACTION / least, dz), alpha, margin):
            break
        while margin > 1e-8 and not _is_central(s, z, alpha, 1.5 * margin):
            margin /= 2
        least *= 1 + 0.01 * 1.5**turn
    return least


@exact_kernel
def correct(batch: Batch, move: tuple, length: float, barrier: float, out: np.ndarray, work: np.ndarray) -> None:
    for k in range(batch.alpha.size):
        alpha, s, z = batch.alpha[k], triple(move[0], k), triple(move[1], k)
        ds, dz, L = triple(move[2], k), triple(move[3], k), _hessian_root(s, alpha)
        back = inverse(L)
        partner = combine(back, dots(back, dz))
        third = power.third(s, alpha, ds, partner) if alpha else exponential.third(s, ds, partner)
        term = times(-0.5, third)
        if length:  # to second order, this is to the shadow what the trial's products s z are to 1
            forces = inverse(_basis(s, z, alpha, L, back))
            pressed = combine(L, combine(forces, dots(forces, dots(L, ds))))
            products = plus(plus(z, length, plus(dz, 1.0, pressed)), length * length, term)
            centre = _shadow(s, alpha)
            short = _mirrored(plus(products, -0.2 * barrier, centre), alpha)
            term = times(_entering(_mirrored(centre, alpha), short, alpha, 0.1 * barrier) - 0.1 * barrier, centre)
        put(out, k, term)
