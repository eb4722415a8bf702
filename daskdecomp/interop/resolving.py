"""Solving one model again and again, as a modelling tool does when its parameters change."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.engine.clients import active_client
from daskdecomp.model.flat import FlatModel, Structure
from daskdecomp.model.revision import Change, Revision
from daskdecomp.problem import Problem
from daskdecomp.result import Result
from daskdecomp.runtime.threads import NOMINAL_CORES, local_threads
from daskdecomp.solving import solve
from daskdecomp.structure.conic_cut import Recut, cut_cones

_VECTORS = ("c", "lower", "upper", "row_lower", "row_upper")


class Resolver:
    """Remembers the last problem and the last optimum. A copy remembers nothing."""

    def __init__(self) -> None:
        self._last: tuple[FlatModel, Problem] | None = None
        self._optimum: Result | None = None
        self._recut: tuple[FlatModel, Recut] | None = None

    def __reduce__(self) -> tuple:
        return Resolver, ()

    def forget_optimum(self) -> None:
        self._optimum = None

    def solve_with_cones(self, model: FlatModel, options: dict[str, Any]) -> tuple[Result, Any]:
        """A model with cones is rewritten to fit its cut. Also returns where its rows are among the result's."""
        if model.cones is None:
            return self.solve(model, options), slice(None)
        if self._recut is None or not _same_matrices(self._recut[0], model):
            spread = options.get("memory_limit") is not None or active_client(options.get("client")) is not None
            self._recut = model, cut_cones(model, max(local_threads(), NOMINAL_CORES * spread))
        recut = self._recut[1]
        return self.solve(recut.with_vectors(model), options, recut.structure), recut.rows

    def solve(self, model: FlatModel, options: dict[str, Any], structure: Structure | None = None) -> Result:
        """`model` is checked. A `warm_start` among the options comes before the last optimum."""
        if self._last is not None and self._last[0].A.shape != model.A.shape:
            self._optimum = None
        if self._last is not None and _same_matrices(self._last[0], model):
            changes = {name: Change(None, getattr(model, name)) for name in _VECTORS}
            problem = self._last[1]._revised(Revision(changes, float(model.offset)))
        else:
            self._last = None
            problem = Problem._from_flat(model, structure, None, False, None)
        self._last = model, problem
        options = options | {"warm_start": options.get("warm_start") or self._optimum}
        result = solve(problem, **options)
        if result.status == "optimal":
            self._optimum = result
        return result


def _same_matrices(old: FlatModel, new: FlatModel) -> bool:
    cones = (old.cones is None) == (new.cones is None) and all(map(np.array_equal, old.cones or (), new.cones or ()))
    return cones and old.maximize == new.maximize and _same(old.A, new.A) and _same(old.Q, new.Q)


def _same(old: Any, new: Any) -> bool:
    if not (sp.issparse(old) and sp.issparse(new)):
        return type(old) is type(new) and np.array_equal(old, new)
    fields = ("shape", "indptr", "indices", "data")
    return all(np.array_equal(getattr(old, name), getattr(new, name)) for name in fields)
