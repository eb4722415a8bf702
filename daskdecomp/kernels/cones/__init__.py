"""The cones, each a file behind the protocol `Geometry`, and the interior-point method's steps in them."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from daskdecomp.kernels.cones import exponential, nonsymmetric, power, second_order
from daskdecomp.kernels.cones.batch import Batch
from daskdecomp.model.cones import Cones


class Geometry(Protocol):
    def repair(self, batch: Batch, p: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A move of p into the cone that is small beside the weights; 0 where p is in it."""

    def repair_dual(self, batch: Batch, p: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The same for the dual cone."""

    def centre(self, batch: Batch) -> np.ndarray:
        """The point that is its own shadow."""


class Barrier(Protocol):
    """For a point s in the cone and z in its dual. A `move` is s, z, ds and dz."""

    DEGREE: int
    SPARE: int
    """The entries that each cone has beyond its own, for a sparse scaling. They are 0 in every point."""

    def pattern(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the entries of C."""

    def shadow(self, batch: Batch, s: np.ndarray, out: np.ndarray) -> None:
        """Minus the barrier's gradient. On the central path, z is the barrier parameter times this."""

    def scale(self, batch: Batch, s: np.ndarray, z: np.ndarray, values: np.ndarray, d: np.ndarray) -> None:
        """C by rows, and d: the step is C t, and the Hessian in t is diag(1 / d)."""

    def crossing(self, batch: Batch, move: tuple, least: float, margin: float) -> float:
        """The inverse of the length at which s or z leaves its cone, if that exceeds `least`.

        With a `margin`, z must also stay above that share of the multiple of the shadow that has its product with s.
        """

    def correct(self, batch: Batch, move: tuple, length: float, barrier: float, out: Any, work: Any) -> None:
        """With no `length`, Mehrotra's second-order term. Else Gondzio's corrector, for a step of that length."""


class Kind(NamedTuple):
    geometry: Geometry
    barrier: Barrier


KINDS = (Kind(second_order, second_order), Kind(exponential, nonsymmetric), Kind(power, nonsymmetric))
"""In the order of `daskdecomp.model.cones.KINDS`."""


def batches(cones: Cones) -> Iterator[tuple[int, np.ndarray, Batch]]:
    """Each kind that occurs, with the mask of its cones."""
    for kind in np.flatnonzero(np.bincount(cones.kind)).tolist():
        own = cones.kind == kind
        yield kind, own, Batch(np.r_[0, np.cumsum(cones.size[own])].astype(np.int32), cones.alpha[own])


def repair(cones: Cones, p: np.ndarray, weights: np.ndarray, dual: bool = False) -> np.ndarray:
    """The move of p, over `cones.rows`, into the cones or their duals."""
    move = np.empty(p.size)
    for kind, own, batch in batches(cones):
        entries, geometry = np.repeat(own, cones.size), KINDS[kind].geometry
        move[entries] = (geometry.repair_dual if dual else geometry.repair)(batch, p[entries], weights[entries])
    return move


def excess(cones: Cones, p: np.ndarray, weights: np.ndarray, dual: bool = False, rounding: Any = 0.0) -> float:
    """The largest share of its weight by which `repair` moves an entry, beyond its rounding."""
    shares = (np.abs(repair(cones, p, weights, dual)) - rounding) / np.maximum(weights, 1e-300)
    return float(shares.max(initial=0.0))
