"""What the solvers for linopy, Pyomo and PuLP have in common."""

import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.errors import InputError
from daskdecomp.interop.flat_solve import OPTIONS
from daskdecomp.model.flat import FlatModel
from daskdecomp.model.matrices import checked_model
from daskdecomp.problem import Problem
from daskdecomp.result import Result
from daskdecomp.solving import solve

logger = logging.getLogger("daskdecomp")

TOOL_OPTIONS = (*OPTIONS, "relax_integers")


def release(text: str) -> tuple[int, ...]:
    """The leading numbers of a version."""
    return tuple(map(int, re.findall(r"\d+", text)[:3]))


def require(package: str, least: str) -> None:
    if release(found := metadata.version(package)) < release(least):
        raise ImportError(f"daskdecomp needs {package} {least} or later, found {found}: pip install -U {package}")


def known(options: dict[str, Any], others: Iterable[str] = ()) -> dict[str, Any]:
    allowed = (*TOOL_OPTIONS, *others)
    for name in options:
        if name not in allowed:
            raise InputError(f"daskdecomp has no option {name!r}; its options are {', '.join(allowed)}")
    return options


def integer_objection(model: FlatModel, options: dict[str, Any]) -> str | None:
    """Each tool raises this as an error of its own."""
    if model.integer is None or not model.integer.any() or options.get("relax_integers"):
        return None
    assert model.column_names is not None
    return (
        f"daskdecomp does not support integer variables, and the model has {model.integer.sum()} (the first is "
        f"{model.column_names[int(model.integer.argmax())]}); relax_integers=True solves the relaxation"
    )


def solve_model(model: FlatModel, options: dict[str, Any]) -> Result:
    """The result is in the model's own rows and columns. Tools report only a status, so the reason is logged."""
    model = model if model.c.size else _with_a_column(model)
    problem = Problem._from_flat(checked_model(model), None, None, False, None)
    result = solve(problem, **{name: value for name, value in options.items() if name != "relax_integers"})
    if result.status in ("infeasible", "unbounded"):
        logger.warning("%s", explanation(result))
    return result


def _with_a_column(model: FlatModel) -> FlatModel:
    """If all variables are fixed, the rows must still be checked. A problem needs a column, so it gets an idle one."""
    zero, A = np.zeros(1), sp.csr_array((model.A.shape[0], 1))
    return replace(model, c=zero, A=A, lower=zero, upper=zero, Q=None, integer=None, column_names=["constant"])


def explanation(result: Result) -> str:
    if not result.conflict:
        return result.message
    return "\n  ".join(["The model is infeasible. These rows and bounds are in conflict:", *result.conflict])


def vector(result: Result, name: str) -> np.ndarray:
    return result._vectors[name].read()


def matrix_of(rows: Sequence[tuple[Sequence[int], Sequence[float]]], n: int) -> sp.csr_array:
    """Each row is its columns and its coefficients."""
    starts = np.cumsum([0, *(len(columns) for columns, _ in rows)])
    indices = np.array([j for columns, _ in rows for j in columns], np.int64)
    entries = np.array([value for _, values in rows for value in values], float)
    return sp.csr_array((entries, indices, starts), shape=(len(rows), n))


def sides(pairs: Iterable[Sequence[Any]]) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper bounds from pairs in which None stands for no bound."""
    filled = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in pairs]
    lower, upper = np.array(filled, float).reshape(-1, 2).T
    return lower, upper
