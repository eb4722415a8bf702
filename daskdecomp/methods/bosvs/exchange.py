"""The ADMM block that ties the sites together, and the only one that the client solves for all of them.

Site s has the row (A_s x_s - u_s) / a_s = 0 for each coupling row that it touches, and a_s (z_s - z) = 0 for each
shared variable. The block's variables are z and all u_s, and its h keeps the sum of the u_s within the coupling
rows' bounds. Its A'A is diagonal, so its exact step needs only sums over the sites, weighted by the a_s.
"""

from typing import NamedTuple

import numpy as np

from daskdecomp.engine.totals import Totals
from daskdecomp.model.catalog import Catalog


class Border(NamedTuple):
    """A site's rows in the exchange, their `places` among the `size` of the problem, and their a_s."""

    rows: np.ndarray
    places: np.ndarray
    weights: np.ndarray
    coupling: int
    """So many of them, the first, are coupling rows."""
    size: int

    def add(self, totals: Totals, name: str, values: np.ndarray) -> None:
        """Add a_s times the values, which have an entry for each of the border's rows, to the sums over the sites."""
        if self.rows.size:
            totals.array(name, self.size)[self.places] += self.weights * values

    def offer(self, totals: Totals, residual: np.ndarray, image: np.ndarray, scaled: np.ndarray) -> None:
        """What the step needs: the rows' residuals, the block's own image in them, and multipliers / rho."""
        for name, values in (("residuals", residual), ("images", image), ("multipliers", scaled)):
            self.add(totals, name, values)
        totals.add("squares", np.array([own @ own for own in (residual[: self.coupling], residual[self.coupling :])]))

    def move(self, total: np.ndarray, reply: np.ndarray) -> np.ndarray:
        """The step's change to the block's image, where `total` is the rows' residuals plus multipliers / rho."""
        move = self.weights * reply[self.places]
        move[: self.coupling] -= total[: self.coupling]
        return move


class Step(NamedTuple):
    """What the sites are told; the square of the move of the block's image, and of the residual that it leaves."""

    reply: np.ndarray
    distance: float = 0.0
    infeasibility: float = 0.0


class Exchange:
    """`totals` has the sites' "weights", the sums of their a_s squared."""

    def __init__(self, catalog: Catalog, totals: Totals) -> None:
        self._m, self._size = catalog.n_coupling, catalog.n_coupling + catalog.n_shared
        self._bounds = catalog.root.row_lower[: self._m], catalog.root.row_upper[: self._m]
        self._weights = self._sum(totals, "weights")
        self._inverse = 1 / np.where(self._weights > 0, self._weights, np.inf)

    def _sum(self, totals: Totals, name: str) -> np.ndarray:
        return totals.get(name, np.zeros(self._size))

    def step(self, totals: Totals) -> Step:
        """Every site's multiplier on a coupling row is a_s times one price, before the step and after it."""
        m, inverse = self._m, self._inverse
        residuals, images, multipliers = (self._sum(totals, name) for name in ("residuals", "images", "multipliers"))
        wanted = (residuals + multipliers - images)[:m]
        reply = np.r_[wanted - np.clip(wanted, *self._bounds), -(residuals + multipliers)[m:]] * inverse
        # a_s times `change` is the residual that is left in a coupling row, and the move in a shared variable's.
        change = np.r_[(reply - multipliers * inverse)[:m], reply[m:]]
        both, (coupling, shared) = self._weights @ change**2, totals["squares"]
        distance = both + coupling - 2 * change[:m] @ residuals[:m]
        infeasibility = both + shared + 2 * change[m:] @ residuals[m:]
        return Step(reply, max(distance, 0.0), max(infeasibility, 0.0))

    def prices(self, totals: Totals) -> np.ndarray:
        """The coupling rows' duals, from the sites' "estimates" of their multipliers."""
        return -(self._sum(totals, "estimates") * self._inverse)[: self._m]
