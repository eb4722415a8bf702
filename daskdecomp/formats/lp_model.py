"""What the two LP parsers share: the model that their findings make."""

import math
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.formats.bounds import StatedBounds, or_default
from daskdecomp.formats.text import Source, heeding
from daskdecomp.model.flat import FlatModel
from daskdecomp.runtime.watch import heed

UNUSED_COLUMN = "{} is in neither the objective nor any row; check its spelling"
AFTER_END = "the text after End is ignored"
REPEATED_LABEL = "the row name {} is used again; this row gets its number added to the name"


class Objective(NamedTuple):
    maximize: bool
    columns: np.ndarray
    costs: np.ndarray
    offset: float
    places: np.ndarray  # of Q's entries in both triangles, as two rows
    hessian: np.ndarray


class Rows(NamedTuple):
    starts: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    labels: Sequence[str]  # each once
    label_places: np.ndarray  # for each row its place in `labels`, or -1


class Columns(NamedTuple):
    names: Sequence[str]
    bounds: StatedBounds
    integers: np.ndarray
    binaries: np.ndarray


def build_model(source: Source, objective: Objective, rows: Rows, columns: Columns) -> FlatModel:
    m, n = len(rows.lower), len(columns.names)
    heed("reading")
    A = sp.csr_array((rows.values, rows.indices, rows.starts.astype(np.int32)), shape=(m, n))
    A.eliminate_zeros()
    A.sort_indices()
    heed("reading")
    c = np.zeros(n)
    c[objective.columns] = objective.costs
    kept = objective.hessian != 0
    Q = sp.csr_array((objective.hessian[kept], objective.places[:, kept]), shape=(n, n)) if kept.any() else None
    lower, upper, integer = column_limits(source, columns)
    return FlatModel(
        c=c,
        A=A,
        row_lower=rows.lower,
        row_upper=rows.upper,
        lower=lower,
        upper=upper,
        Q=Q,
        offset=objective.offset,
        maximize=objective.maximize,
        integer=integer if integer.any() else None,
        column_names=columns.names,
        row_names=_row_names(rows.labels, rows.label_places),
    )


def column_limits(source: Source, columns: Columns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower and upper bounds, and which columns are integer."""
    lower, upper = or_default(columns.bounds.lower, 0.0), or_default(columns.bounds.upper, math.inf)
    for column, line in heeding(columns.bounds.below_default.items()):
        message = "{} has a negative upper bound, and its lower bound stays 0; write -inf <= to release it"
        source.warn(message, columns.names[column], line)
    lower[columns.binaries] = np.maximum(lower[columns.binaries], 0.0)
    upper[columns.binaries] = np.minimum(upper[columns.binaries], 1.0)
    integer = np.zeros(lower.size, dtype=bool)
    integer[columns.integers] = integer[columns.binaries] = True
    return lower, upper, integer


def _row_names(labels: Sequence[str], places: np.ndarray) -> Sequence[str]:
    """Names that differ. A row with no label is R and its number, which is also added to a label used before."""
    if len(labels) == len(places):
        return labels
    labels = list(heeding(labels))
    taken, names, seen = set(heeding(labels)), [], 0
    for number, place in heeding(enumerate(places.tolist(), 1)):
        if place == seen:
            name, seen = labels[place], seen + 1
        else:
            name = made_name(None if place < 0 else labels[place], number, taken)
        names.append(name)
    return names


def made_name(label: str | None, number: int, taken: Container[str]) -> str:
    name = f"R{number}" if label is None else f"{label}_R{number}"
    while name in taken:
        name += "_"
    return name
