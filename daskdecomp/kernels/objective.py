"""The value and derivatives of a partition's objective."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.errors import InputError
from daskdecomp.kernels.products import multiply
from daskdecomp.model.block import place_name
from daskdecomp.model.operators import MatrixFree, SquaresOperator
from daskdecomp.model.partition import Partition, Placed
from daskdecomp.model.squares import Chunked
from daskdecomp.model.terms import L1, Elementwise, Proximal, Smooth


class Slope(NamedTuple):
    """The whole objective's value, and the gradient of its differentiable part."""

    value: float
    gradient: np.ndarray
    size: np.ndarray
    """The sum of the magnitudes of the gradient's terms; where it is `gradient` itself, take magnitudes."""


def is_differentiable(term: Any) -> bool:
    return isinstance(term, Elementwise | Smooth) and not isinstance(term, L1)


def differentiable_terms(part: Partition) -> Iterator[Placed]:
    return (placed for placed in part.terms if is_differentiable(placed.term))


def _inside(term: Any, x: np.ndarray) -> np.ndarray:
    """Derivatives can be infinite at the end of the domain, so they are taken just within it."""
    return np.maximum(x, term.floor() + 1e-150) if isinstance(term, Elementwise) else x


def evaluate(part: Partition, x: np.ndarray, chunked: Mapping[int, Slope] | None = None) -> Slope:
    """`chunked` has, for each block with a large F, the sum over its chunks of rows."""
    value, gradient, size = float(np.dot(part.c, x)) + part.constant, part.c, part.c
    if part.Q is not None:
        bent = multiply(part.Q, x)
        value, gradient, size = value + 0.5 * float(np.dot(bent, x)), gradient + bent, np.abs(size) + np.abs(bent)
    for placed in part.terms:
        if isinstance(placed.term, MatrixFree):
            if (own := _squares(placed, x, chunked)) is not None:
                value, gradient = value + own.value, gradient + np.bincount(placed.columns, own.gradient, part.n)
                size = np.abs(size) + np.bincount(placed.columns, own.size, part.n)
            continue
        value += float(np.sum(placed.term.value(x[placed.columns])))
        if is_differentiable(placed.term):
            slope = np.bincount(placed.columns, term_gradient(placed, x), part.n)
            gradient, size = gradient + slope, np.abs(size) + np.abs(slope)
    return Slope(value, gradient, size)


def change(part: Partition, x: np.ndarray, moved: np.ndarray) -> float:
    """How much the objective grows from x to a point that differs from it in auxiliary columns alone."""
    growth = 0.0 if part.Q is None else 0.5 * float((moved - x) @ multiply(part.Q, moved + x))
    for term, columns, _ in part.terms:
        if not isinstance(term, MatrixFree | Smooth):
            growth += float(np.sum(term.value(moved[columns]) - term.value(x[columns])))
    return growth


def _squares(placed: Placed, x: np.ndarray, chunked: Mapping[int, Slope] | None) -> Slope | None:
    term = placed.term
    if isinstance(term, SquaresOperator):
        residual = term.forward(x[placed.columns]) - term.f
        gradient = term.backward(residual)
        return Slope(0.5 * float(residual @ residual), gradient, np.abs(gradient))
    if isinstance(term, Chunked):
        assert chunked is not None
        return chunked[placed.block]
    return None


def term_gradient(placed: Placed, x: np.ndarray) -> np.ndarray:
    gradient = np.asarray(placed.term.gradient(_inside(placed.term, x[placed.columns])), float)
    if gradient.shape != placed.columns.shape:
        shapes = f"returned shape {gradient.shape}, expected {placed.columns.shape}"
        raise InputError(f"{place_name(placed.block)}: Smooth: gradient {shapes}")
    return gradient


def proximal_point(term: Proximal, v: np.ndarray, step: float) -> np.ndarray:
    found = np.asarray(term.prox(v, step), float)
    if found.shape != v.shape:
        raise InputError(f"Proximal: prox returned shape {found.shape}, expected {v.shape}")
    return found


def curvature(part: Partition, x: np.ndarray) -> tuple[np.ndarray, sp.csr_array | None]:
    """The Hessian of the terms, Q aside: a diagonal, plus a matrix if a Smooth term gives one."""
    diagonal, blocks = np.zeros(part.n), []
    for placed in differentiable_terms(part):
        term, columns = placed.term, placed.columns
        second: Any = term.hessian if isinstance(term, Smooth) else term.curvature
        found = second(_inside(term, x[columns]))
        found = found if sp.issparse(found) else np.asarray(found, float)
        if found.shape not in (columns.shape, columns.shape * 2):
            shapes = f"returned shape {found.shape}, expected {columns.shape} or {columns.shape * 2}"
            raise InputError(f"{place_name(placed.block)}: Smooth: hessian {shapes}")
        own = found if found.ndim == 1 else found.diagonal()
        if isinstance(term, Smooth) and own.min() < -1e-9 * np.abs(own).max():
            raise InputError(
                f"{place_name(placed.block)}: Smooth: hessian has a negative diagonal, so it is not convex"
            )
        if found.ndim == 1:
            diagonal += np.bincount(columns, found, part.n)
        else:
            entries = sp.coo_array(found)
            blocks.append((entries.data, columns[entries.row], columns[entries.col]))
    if not blocks:
        return diagonal, None
    data, rows, cols = map(np.concatenate, zip(*blocks, strict=True))
    return diagonal, sp.csr_array((data.astype(float), (rows, cols)), shape=(part.n, part.n))


def l1_vectors(part: Partition) -> tuple[np.ndarray, np.ndarray]:
    """The L1 weight and center of every column; empty without an L1 term."""
    for term, columns, _ in part.terms:
        if isinstance(term, L1):
            weight, center = np.zeros(part.n), np.zeros(part.n)
            weight[columns], center[columns] = term.weight, term.center
            return weight, center
    return np.zeros(0), np.zeros(0)
