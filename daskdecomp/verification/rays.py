"""The certificates of "infeasible" and "unbounded". Each entry is judged against the size of its own terms."""

import numpy as np

from daskdecomp.model.partition import Partition, Point
from daskdecomp.model.terms import L1, Exp, GroupL2, NegLog
from daskdecomp.verification import cones
from daskdecomp.verification.errors import largest
from daskdecomp.verification.sweep import Sums

_TOLERANCE = 1e-9
_ROUNDING = 1e-14
_CLEARANCE = 1e5


class _RayCheck:
    """A ray proves its claim if it is allowed, up to a relative `error`, and its `terms` have a positive sum."""

    _least_gain = _TOLERANCE

    def __init__(self) -> None:
        self.total = self.size = self.error = 0.0

    def _count(self, terms: np.ndarray) -> None:
        self.total, self.size = self.total + terms.sum(), self.size + np.abs(terms).sum()

    def _require_none(self, excess: np.ndarray, size: np.ndarray) -> None:
        self.error = largest(self.error, excess / np.maximum(size, 1e-300))

    def _gains(self) -> bool:
        return bool(self.total > 0.5 * max(self._least_gain, _CLEARANCE * (self.error - _ROUNDING)) * self.size)

    def _failures(self, not_allowed: str, no_gain: str) -> list[str]:
        if self.error > _TOLERANCE + _ROUNDING:
            return [f"the certificate {not_allowed} (relative error {self.error:.2e})"]
        return [] if self._gains() else [f"the certificate {no_gain}"]


class FarkasCheck(_RayCheck):
    """Weights y add the rows up to one inequality, (A'y)'x >= y'(bounds), that no x within its bounds meets."""

    _crossed, _least_gain = False, 1e-12

    def add(self, part: Partition, point: Point, activity: Sums, pull: Sums) -> None:
        self._crossed |= bool((part.lower > part.upper).any() or (part.row_lower > part.row_upper).any())
        _, y = cones.other_rows(part, point.y)
        self._count(y[y != 0] * np.where(y > 0, part.row_lower, part.row_upper)[y != 0])
        if part.cones is not None:
            y = point.y[part.cones.rows]
            self._count(y * part.row_lower[part.cones.rows])
            self._require_none(np.abs(cones.dual_moves(part.cones, y, np.abs(y))), np.abs(y))
        bound = np.where(pull.value > 0, part.upper, part.lower)
        cancels = np.isinf(bound) | (np.abs(pull.value) <= _ROUNDING * pull.size)
        self._require_none(np.abs(pull.value[cancels]), pull.size[cancels])
        self._count(-pull.value[~cancels] * bound[~cancels])
        # What is taken as cancelled still counts where the bounds keep x away from 0.
        self._count(-np.abs(pull.value * np.clip(0, part.lower, part.upper))[cancels])

    def failures(self) -> list[str]:
        if self._crossed:
            return []
        return self._failures("leans on a bound that a variable does not have", "shows no contradiction")


class DescentCheck(_RayCheck):
    """A direction that no bound, row or curvature stops, along which the objective falls."""

    _logarithms = False

    def add(self, part: Partition, point: Point, activity: Sums, pull: Sums) -> None:
        d = point.x
        self._keep_within(part.lower, part.upper, Sums.of(d))
        self._keep_within(cones.other_rows(part, point.y)[0].row_lower, part.row_upper, activity)
        if part.cones is not None:
            entries, size = (values[part.cones.rows] for values in activity)
            self._require_none(np.abs(cones.moves(part.cones, entries, size)), size)
        if part.Q is not None:
            self._require_none(np.abs(part.Q @ d), abs(part.Q) @ np.abs(d))
        self._count(-part.c * d)
        for term, columns, _ in part.terms:
            along = d[columns]
            if isinstance(term, L1):
                self._count(-term.weight * np.abs(along))
            elif isinstance(term, GroupL2):
                self._count(-term.value(along))
            elif isinstance(term, NegLog):
                self._logarithms |= bool((along > 1e-4).any())
            else:  # any other term may grow faster than a line
                self._require_none(np.sign(term.rate) * along if isinstance(term, Exp) else abs(along), abs(along))

    def _keep_within(self, lower: np.ndarray, upper: np.ndarray, move: Sums) -> None:
        self._require_none(np.where(np.isfinite(lower), -move.value, 0), move.size)
        self._require_none(np.where(np.isfinite(upper), move.value, 0), move.size)

    def _gains(self) -> bool:
        """-log x falls without limit, so with one of those it is enough that the rest does not rise."""
        return super()._gains() or (self._logarithms and self.total >= -20 * _ROUNDING * self.size)

    def failures(self) -> list[str]:
        return self._failures("runs into a bound, a row or curvature", "does not improve the objective")
