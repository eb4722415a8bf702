"""The barrier of a box, as the path-following methods use it for the variables and for the coupling rows' slacks."""

from typing import NamedTuple

import numpy as np

from daskdecomp.kernels.subproblems.compiled import bare_columns, minimise_each
from daskdecomp.kernels.subproblems.form import distances, logarithms
from daskdecomp.kernels.subproblems.planning import softening


class Barrier(NamedTuple):
    """F(x): minus the logarithms of the distances to the bounds, plus a square where they do not confine x."""

    lower: np.ndarray
    upper: np.ndarray
    softening: np.ndarray
    anchor: np.ndarray

    @classmethod
    def of(cls, lower: np.ndarray, upper: np.ndarray, extent: np.ndarray) -> "Barrier":
        return cls(lower, upper, softening(lower, upper, extent), np.clip(0.0, lower, upper))

    @property
    def parameter(self) -> int:
        """Nu: the number of logarithms."""
        return int(np.isfinite(distances(self.anchor, self.lower, self.upper)).sum())

    def minimiser(self, slope: np.ndarray | float) -> np.ndarray:
        """Of slope'x + F(x). With no slope, that is the analytic centre."""
        columns = bare_columns(self.lower, self.upper)
        return minimise_each(columns, self.softening, slope - self.softening * self.anchor, 1.0, self.anchor)

    def value(self, x: np.ndarray) -> float:
        return logarithms(x, self.lower, self.upper) + float(self.softening @ (x - self.anchor) ** 2) / 2

    def inverse_hessian(self, x: np.ndarray) -> np.ndarray:
        bend = self.softening + (distances(x, self.lower, self.upper) ** -2.0).sum(axis=0)
        return np.where(self.lower < self.upper, 1 / bend, 0.0)
