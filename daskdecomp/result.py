"""What a solve returns."""

import operator
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from daskdecomp.display import load_plots, tables
from daskdecomp.engine.answers import as_dask_array
from daskdecomp.store import nodes
from daskdecomp.store.location import locate
from daskdecomp.store.names import remove_names
from daskdecomp.store.results import read_result, write_result
from daskdecomp.store.vectors import Vector

if TYPE_CHECKING:
    import dask.array as da

_NUMBERS = ("objective", "gap", "primal_residual", "dual_residual", "tol", "seconds")


@dataclass(frozen=True)
class Record:
    """One iteration: the method's estimates of the objective and the errors, and the seconds since the start."""

    iteration: int
    objective: float
    gap: float
    primal_residual: float
    dual_residual: float
    barrier: float
    step: float
    seconds: float


def history_array(history: list[Record]) -> np.ndarray:
    return np.array([list(vars(record).values()) for record in history], float).reshape(-1)


def history_from(array: np.ndarray) -> list[Record]:
    return [Record(int(row[0]), *row[1:]) for row in array.reshape(-1, len(fields(Record))).tolist()]


class Result:
    """The outcome of `solve`, on the user's own data and in the user's sense.

    Attributes
    ----------
    status
        "optimal", "infeasible", "unbounded", "iteration_limit", "time_limit", "interrupted" or "stalled".
        The last four carry the best iterate.
    message
        The status in words. It names the rows or blocks that make a problem infeasible or unbounded.
    objective, gap, primal_residual, dual_residual
        "optimal" means that the last three are within `tol`.
    method, iterations, seconds
        The method that ran, its iterations (those before a resume included), and this call's duration.
    timings
        For each kind of round, how many passes over the data it made and the seconds that they took.
    """

    status: str
    message: str
    objective: float
    gap: float
    primal_residual: float
    dual_residual: float
    tol: float
    method: str
    iterations: int
    seconds: float
    timings: Mapping[str, tuple[int, float]]

    def __init__(self, vectors: Mapping[str, Vector], values: Mapping[str, Any]) -> None:
        self._vectors, self._values = vectors, {**values, **{name: float(values[name]) for name in _NUMBERS}}
        self._values["timings"] = {name: tuple(pair) for name, pair in values["timings"].items()}
        vars(self).update({name: self._values[name] for name in Result.__annotations__})

    @classmethod
    def open(cls, path: Any) -> "Result":
        """Open what `to_zarr` saved. Long vectors are read when they are used."""
        location = locate(path)
        vectors, values = read_result(location)
        with nodes.damaged(location, "zarr.json"):
            return cls(vectors, values)

    @property
    def x(self) -> "da.Array":
        """The variables, in the user's order."""
        return as_dask_array(self._vectors["x"], "x")

    @property
    def row_duals(self) -> "da.Array":
        """d(objective)/d(bound) of each row. From Blocks: the coupling rows, each block's rows, the shared block's."""
        return as_dask_array(self._vectors["row_duals"], "row-duals")

    @property
    def reduced_costs(self) -> "da.Array | None":
        """d(objective)/d(bound) of each variable. None if there is a certificate, or if a saved result has none."""
        costs = self._vectors.get("reduced_costs")
        return None if costs is None else as_dask_array(costs, "reduced-costs")

    @cached_property
    def prices(self) -> np.ndarray:
        """The duals of the coupling rows."""
        return self._vectors["prices"].read()

    @cached_property
    def shared(self) -> np.ndarray:
        """The shared variables z; empty if there are none."""
        return self._vectors["shared"].read()

    @property
    def certificate(self) -> "da.Array | None":
        """The ray that proves the status: over the rows if "infeasible", over the variables if "unbounded"."""
        return as_dask_array(self._vectors["certificate"], "certificate") if "certificate" in self._vectors else None

    @property
    def conflict(self) -> list[str]:
        """If "infeasible", a line for each row and bound that the certificate uses, up to 50; else empty."""
        return list(self._values.get("conflict", ()))

    @cached_property
    def history(self) -> list[Record]:
        """A record for each iteration."""
        return history_from(self._vectors["history"].read())

    def block(self, i: int) -> np.ndarray:
        """The variables of the i-th Block. A problem from matrices or from a file is one Block."""
        starts = self._vectors["block_starts"]
        if not -starts.size < operator.index(i) < starts.size - 1:
            raise IndexError(f"there is no block {i}: the problem was made from {starts.size - 1} Blocks")
        i %= starts.size - 1
        return self._vectors["x"].read(*starts.read(i, i + 2).astype(int).tolist())

    def to_zarr(self, path: Any, overwrite: bool = False) -> None:
        """Save as plain Zarr arrays (`x`, `row_duals`, `prices`, ...) and attributes, one chunk at a time."""
        location = locate(path)
        write_result(location, self._vectors, self._values, overwrite)
        remove_names(location)  # those of a result that this one replaces

    def plot(self, path: str | os.PathLike | None = None) -> Any:
        """Draw the convergence and where the time went, and return the Matplotlib figure. `path` saves it."""
        return load_plots().convergence(self, path)

    def __repr__(self) -> str:
        return tables.result_table(self).text()

    def _repr_html_(self) -> str:
        return tables.result_table(self).html()
