"""The proximal map of a partition's bounds and terms, in a diagonal metric."""

from dataclasses import replace

import numpy as np

from daskdecomp.jit import kernel
from daskdecomp.kernels import objective
from daskdecomp.kernels.maps import as_index
from daskdecomp.model.partition import Partition
from daskdecomp.model.terms import L1, GroupL2, Proximal

_TINY, _NEWTON_STEPS = 1e-150, 100


class Prox:
    """Minimises u'Du/2 - r'u + the terms, within the bounds. The terms must not be Smooth.

    D must be constant on the columns of a Proximal term. c and Q are the caller's, as part of r and D.
    """

    def __init__(self, part: Partition) -> None:
        self._terms = [(term, as_index(columns)) for term, columns, _ in part.terms]
        self._bounded = bool(np.isfinite(part.lower).any() or np.isfinite(part.upper).any())
        self._curved = replace(part, terms=tuple(objective.differentiable_terms(part)))
        self._kinks = objective.l1_vectors(part)

    def __call__(self, r: np.ndarray, D: np.ndarray, guess: np.ndarray) -> np.ndarray:
        u = r / D
        for term, columns in self._terms:
            own = u[columns]
            if isinstance(term, L1):
                _shrink(own, D[columns], term.weight, term.center)
            elif isinstance(term, GroupL2):
                _shrink_groups(own, D[columns], term.weight, term.size)
            elif isinstance(term, Proximal):
                own = objective.proximal_point(term, own.copy(), float(1 / D[columns][0]))
            u[columns] = own
        if self._curved.terms:
            columns = np.concatenate([placed.columns for placed in self._curved.terms])
            u[columns] = self._roots(r, D, guess)[columns]
        return np.clip(u, self._curved.lower, self._curved.upper, out=u) if self._bounded else u

    def _roots(self, r: np.ndarray, D: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Where each column's derivative changes sign, by Newton's method within a bracket."""
        part = self._curved
        low, high = part.lower, part.upper

        def slope(u: np.ndarray) -> np.ndarray:
            return D * u - r + sum(np.bincount(t.columns, objective.term_gradient(t, u), u.size) for t in part.terms)

        weight, center = self._kinks
        if weight.size:  # settle the side of the kink, on which the L1 term is linear
            kink = np.clip(center, low, high)
            there = slope(kink)
            low, high = np.where(there > weight, low, kink), np.where(there < -weight, high, kink)
            r = r + np.sign(there) * weight
        u = np.clip(guess, low, high)
        value = slope(u)
        other = np.clip(u - np.nan_to_num(value / D, posinf=1 / _TINY, neginf=-1 / _TINY), low, high)
        at_end = slope(other) * np.sign(value) >= 0
        low, high = (np.where(at_end, other, end(u, other)) for end in (np.minimum, np.maximum))
        u, base, last = np.clip(u, low, high), np.where(np.isfinite(part.lower), part.lower, 0.0), np.inf
        for _ in range(_NEWTON_STEPS):
            low, high = np.where(value < 0, u, low), np.where(value > 0, u, high)
            newton = u - value / (D + objective.curvature(part, u)[0])
            step = np.abs(newton - u)
            settled = (np.abs(value) <= 1e-14 * (np.abs(D * u) + np.abs(r))) | (high - low <= 4e-16 * np.abs(u))
            settled |= (step < 1e-14 * np.abs(u - base)) | (last == 0)
            if settled.all():
                break
            useful = (low < newton) & (newton < high) & (step <= 0.7 * last)
            moved = np.where(settled, u, np.where(useful, newton, _middle(low, high, base)))
            u, last = moved, np.abs(moved - u)
            value = slope(u)
        return u


def _middle(low: np.ndarray, high: np.ndarray, base: np.ndarray) -> np.ndarray:
    """Halve a bracket by orders of magnitude while it spans several: a root can be very near its domain's end."""
    near, far = np.maximum(low - base, np.maximum(_TINY, 2e-16 * np.abs(base))), high - base
    return np.where((low >= base) & (far > 8 * near), base + np.sqrt(near) * np.sqrt(far), (low + high) / 2)


@kernel
def _shrink(u: np.ndarray, D: np.ndarray, weight: np.ndarray, center: np.ndarray) -> None:
    for j in range(u.size):
        reach = weight[j] / D[j]
        u[j] = min(max(center[j], u[j] - reach), u[j] + reach)


@kernel
def _shrink_groups(u: np.ndarray, D: np.ndarray, weight: np.ndarray, size: np.ndarray) -> None:
    """The new norm t makes |D u / (D t + w)| equal 1. Newton's method on its reciprocal is exact for a constant D."""
    stop = 0
    for g in range(size.size):
        start, stop, w = stop, stop + size[g], weight[g]
        squares, least, most = 0.0, D[start], D[start]
        for j in range(start, stop):
            squares, least, most = squares + (D[j] * u[j]) ** 2, min(least, D[j]), max(most, D[j])
        t = max(np.sqrt(squares) - w, 0.0) / most
        for _ in range(50 if t > 0 and least < most else 0):
            total = slope = 0.0
            for j in range(start, stop):
                share = (D[j] * u[j] / (D[j] * t + w)) ** 2
                total, slope = total + share, slope + share * D[j] / (D[j] * t + w)
            step = (np.sqrt(total) - 1) * total / slope
            t += step
            if step <= 1e-15 * t:
                break
        for j in range(start, stop):
            u[j] *= D[j] * t / (D[j] * t + w)
