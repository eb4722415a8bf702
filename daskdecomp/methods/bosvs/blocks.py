"""An ADMM block: f + h on some columns, and the subproblem that its inner loops solve."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from daskdecomp.kernels import gram
from daskdecomp.kernels.maps import Map, as_index
from daskdecomp.kernels.proximal import Prox
from daskdecomp.methods.bosvs.smooth import SmoothPart
from daskdecomp.model.partition import Partition
from daskdecomp.model.terms import Proximal

# The proximal weight, as a share of rho A'A, that keeps a subproblem with dependent columns well posed.
_RIDGE = 1e-7


class Layout(NamedTuple):
    """A block's matrix, and its places among the columns of the gathered problem and the rows of the sweep."""

    A: Map
    columns: np.ndarray
    rows: np.ndarray
    diagonal: np.ndarray | None
    """A'A, if it is diagonal."""


class Subproblem:
    """`simple` holds h: c, a diagonal Q, the bounds and the terms. Unless A'A is diagonal, it has c alone."""

    def __init__(
        self,
        layout: Layout,
        simple: Partition,
        smooth: SmoothPart | None,
        textbook: bool,
        fits: Callable[[float], bool],
    ) -> None:
        self.layout, self.simple, self.smooth = layout, simple, smooth
        self.A, self.rows, self.n = layout.A, as_index(layout.rows), layout.A.n
        self._c = simple.c if simple.c.any() else None
        self._metric: np.ndarray | float = 1.0
        if layout.diagonal is None:
            self.gram_size = gram.mean_eigenvalue(self.A.gram, self.n)
            fitted = smooth is not None and smooth.is_quadratic and not smooth.streams and not textbook
            hessian = smooth.hessian if smooth and fitted else None
            self.gram = gram.plan(self.A, hessian, 1e-12 if textbook else 1e-4, fits)
            return
        self.gram_size, self._prox = float(layout.diagonal.mean()), Prox(simple)
        self._own = np.zeros(self.n) if simple.Q is None else simple.Q.diagonal()
        self._definite = bool((layout.diagonal + self._own > 0).all())
        self._cached: tuple[tuple[float, float], np.ndarray] = (-1.0, -1.0), self._own
        if smooth and not textbook and not any(isinstance(placed.term, Proximal) for placed in simple.terms):
            curvature = smooth.hessian_diagonal()
            if curvature is not None and curvature.any():
                self._metric = np.where(curvature > 0, curvature, curvature[curvature > 0].min())

    @property
    def is_weighted(self) -> bool:
        """Whether the metric follows the Hessian, so that delta is about 1."""
        return self.gram.is_weighted if self.layout.diagonal is None else isinstance(self._metric, np.ndarray)

    @property
    def is_exact(self) -> bool:
        """Whether the metric is the Hessian, so that one step solves the subproblem."""
        return self.layout.diagonal is None and self.gram.is_exact

    @property
    def factorisations(self) -> int:
        return self.gram.factorisations if self.layout.diagonal is None else 0

    def inner(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(np.dot(self._metric * a, b))

    def within_bounds(self, x: np.ndarray) -> np.ndarray:
        """For a mean of points that are within them, up to rounding."""
        return np.clip(x, self.simple.lower, self.simple.upper)

    def ridge(self, rho: float) -> float:
        """The least delta."""
        if self.layout.diagonal is not None and self._definite:
            return 0.0
        return _RIDGE if self.is_weighted else _RIDGE * rho * (self.gram_size or 1e-6)

    def force(self, target: np.ndarray, rho: float) -> np.ndarray:
        """The constant part of minus the gradient of c'u + rho |A u - target|^2 / 2."""
        force = self.A.backward(target)
        force *= rho
        return force if self._c is None else force - self._c

    def step(self, v: np.ndarray, force: np.ndarray, delta: float, rho: float) -> tuple[np.ndarray, float]:
        """The u that minimises h(u) - force'u + rho |A u|^2 / 2 + delta |u - v|^2 / 2, and |u - v|^2, in the metric."""
        if self.layout.diagonal is None:
            return self.gram.step(v, force, delta, rho)
        if self._cached[0] != (delta, rho):
            self._cached = (delta, rho), rho * self.layout.diagonal + self._own + delta * self._metric
        if not delta:
            return self._prox(force, self._cached[1], v), 0.0
        u = self._prox(force + delta * self._metric * v, self._cached[1], v)
        return u, float(np.sum(self._metric * (u - v) ** 2))

    def project(self, y: np.ndarray) -> np.ndarray:
        """y projected on the range of A."""
        if (diagonal := self.layout.diagonal) is None:
            return self.gram.project(y, 1e-12 * self.gram_size)
        return self.A.forward(self.A.backward(y) / np.where(diagonal > 0, diagonal, 1.0))
