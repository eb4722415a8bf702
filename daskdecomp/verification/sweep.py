"""One pass over a problem's partitions, giving each check a point and its products with the matrices."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from daskdecomp.engine.answers import auxiliary_starts, read_point
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.operators import CouplingOperator, images
from daskdecomp.model.partition import Partition, Point
from daskdecomp.result import Result
from daskdecomp.store.vectors import Vector

Points = Callable[[Partition, int], Point]
"""The share of a partition, or of the root, given where its auxiliaries start. It is in minimising form."""


class Sums(NamedTuple):
    """Entries of a matrix product, and for each the sum of the magnitudes of its terms."""

    value: np.ndarray
    size: np.ndarray

    @classmethod
    def of(cls, value: np.ndarray) -> "Sums":
        """For a product whose terms are out of sight."""
        return cls(value, np.abs(value))

    def add(self, places: Any, other: "Sums") -> None:
        self.value[places] += other.value
        self.size[places] += other.size


class Check(Protocol):
    def add(self, part: Partition, point: Point, activity: Sums, pull: Sums) -> None:
        """Take in a partition. `activity` is its rows' E x + T z, and `pull` its columns' E'y + A' prices."""


def products(matrix: Any, x: np.ndarray, y: np.ndarray) -> tuple[Sums, Sums]:
    """M x and M'y."""
    magnitudes = abs(matrix)
    return Sums(matrix @ x, magnitudes @ np.abs(x)), Sums(matrix.T @ y, magnitudes.T @ np.abs(y))


def run(catalog: Catalog, checks: Sequence[tuple[Points, Check]]) -> None:
    """The root comes last, once every partition has added to its rows and columns."""
    roots = [points(catalog.root, 0) for points, _ in checks]
    borders = [products(catalog.root.E, *root) for root in roots]
    for entry, start in zip(catalog.entries, auxiliary_starts(catalog)[1:], strict=False):
        part = entry.load()
        for (points, check), root, border in zip(checks, roots, borders, strict=True):
            point = points(part, start)
            check.add(part, point, *_sums(part, point, root, *border))
    for (_, check), root, border in zip(checks, roots, borders, strict=True):
        check.add(catalog.root, root, *border)


def _sums(part: Partition, point: Point, root: Point, root_activity: Sums, root_pull: Sums) -> tuple[Sums, Sums]:
    activity, pull = products(part.E, *point)
    coupled, priced = products(part.A, point.x, root.y[part.coupling_rows])
    root_activity.add(part.coupling_rows, coupled)
    pull.add(slice(None), priced)
    if part.T is not None:
        linked, pulled = products(part.T, root.x[part.shared_columns], point.y)
        activity.add(slice(None), linked)
        root_pull.add(part.shared_columns, pulled)
    for image, columns, rows in images(part):
        activity.add(rows, Sums.of(image.forward(point.x[columns])))
        pull.add(columns, Sums.of(image.backward(point.y[rows])))
    for term, columns, _ in part.terms:
        if isinstance(term, CouplingOperator):
            coupling = slice(term.operator.shape[0])
            root_activity.add(coupling, Sums.of(term.forward(point.x[columns])))
            pull.add(columns, Sums.of(term.backward(root.y[coupling])))
    return activity, pull


def shared_apart(catalog: Catalog) -> int:
    """The number of shared variables that have no place in x."""
    return catalog.n_shared if catalog.n_shared and catalog.root.columns[0] < 0 else 0


def sizes(catalog: Catalog, status: str) -> dict[str, int]:
    """The lengths of the vectors in a result of this problem."""
    hidden, apart = auxiliary_starts(catalog)[-1], shared_apart(catalog)
    found = {"x": catalog.n_variables, "row_duals": catalog.n_rows, "auxiliary_x": hidden, "auxiliary_duals": hidden}
    rays = {"infeasible": catalog.n_rows + hidden, "unbounded": catalog.n_variables + apart + hidden}
    return found | ({"shared": apart} if apart else {}) | ({"certificate": rays[status]} if status in rays else {})


def answer(catalog: Catalog, result: Result) -> Points:
    return _points(catalog, result._vectors, catalog.sense, result.shared[: shared_apart(catalog)])


def ray(catalog: Catalog, result: Result) -> Points:
    """A certificate lists the rows or the variables, then what has no place among them."""
    whole = result._vectors["certificate"]
    if result.status == "infeasible":
        vectors = {"row_duals": whole, "auxiliary_duals": Vector.of(whole.read(catalog.n_rows))}
        return _points(catalog, vectors, 1.0, np.zeros(0))
    tail, apart = whole.read(catalog.n_variables), shared_apart(catalog)
    return _points(catalog, {"x": whole, "auxiliary_x": Vector.of(tail[apart:])}, 1.0, tail[:apart])


def _points(catalog: Catalog, vectors: Any, sense: float, shared: np.ndarray) -> Points:
    def points(part: Partition, start: int) -> Point:
        point = read_point(part, vectors, start, sense)
        if part is catalog.root:
            point.x[: shared.size] = shared
        return point

    return points
