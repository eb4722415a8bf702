"""Ruiz equilibration. The data is never rescaled: Newton steps do not depend on scaling, so the scales
only set the starting point and the size of the regularisation."""

from typing import Any, NamedTuple

import numpy as np

from daskdecomp.jit import at, kernel
from daskdecomp.model.partition import Partition


class Scales(NamedTuple):
    """diag(rows) E diag(columns) has a largest entry near 1 in each row and column."""

    columns: np.ndarray
    rows: np.ndarray


def unit_scales(part: Partition) -> Scales:
    return Scales(np.ones(part.n), np.ones(part.p))


def largest_entries(part: Partition, scales: Scales, root: Scales | None) -> tuple[Scales, Scales]:
    """The largest scaled entry in each own column and row, and in each of the root's that is touched."""
    own = Scales(np.zeros(part.n), np.zeros(part.p))
    border = Scales(np.zeros(part.shared_columns.size), np.zeros(part.coupling_rows.size))
    _sweep(part.E, scales.rows, scales.columns, own.rows, own.columns)
    if root is not None:
        _sweep(part.A, scales.columns, root.rows[part.coupling_rows], own.columns, border.rows)
        if part.T is not None:
            _sweep(part.T, scales.rows, root.columns[part.shared_columns], own.rows, border.columns)
    return own, border


def rescale(scales: Scales, largest: Scales) -> tuple[Scales, float]:
    """The next scales, and the factor by which the worst row or column was off."""
    found = [np.where(values > 0, values, 1.0) for values in largest]
    worst = max(max(values.max(initial=1), 1 / values.min(initial=1)) for values in found)
    return Scales(*(np.clip(s / np.sqrt(v), 1e-15, 1e15) for s, v in zip(scales, found, strict=True))), worst


def _sweep(matrix: Any, major: np.ndarray, minor: np.ndarray, major_max: np.ndarray, minor_max: np.ndarray) -> None:
    if isinstance(matrix, np.ndarray):
        _dense_maxima(matrix.T.reshape(-1), major, minor, major_max, minor_max)
    else:
        _sparse_maxima(matrix.indptr, matrix.indices, matrix.data, major, minor, major_max, minor_max)


@kernel
def _sparse_maxima(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    major: np.ndarray,
    minor: np.ndarray,
    major_max: np.ndarray,
    minor_max: np.ndarray,
) -> None:
    for i in range(major.size):
        for k in range(indptr[i], indptr[i + 1]):
            j = np.uint32(indices[k])
            entry = abs(data[k]) * major[i] * minor[j]
            major_max[i], minor_max[j] = max(major_max[i], entry), max(minor_max[j], entry)


@kernel
def _dense_maxima(
    data: np.ndarray, major: np.ndarray, minor: np.ndarray, major_max: np.ndarray, minor_max: np.ndarray
) -> None:
    for i in range(major.size):
        row, scale, most = at(data, i * minor.size), major[i], major_max[i]
        for j in range(minor.size):
            entry = abs(row[j]) * scale * minor[j]
            most, minor_max[j] = max(most, entry), max(minor_max[j], entry)
        major_max[i] = most
