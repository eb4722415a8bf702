"""From a cut model back to the flat one, bit for bit."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.model.arrays import narrow
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.flat import FlatModel, Structure
from daskdecomp.model.partition import as_array, auxiliary

_FLAT_TRAITS = {"Quadratic", "full Quadratic", "local rows", "shared variables"}


def is_flat(catalog: Catalog) -> bool:
    """Whether this is one LP or QP, all of whose rows and variables have a place in the user's order."""
    hidden = auxiliary(catalog.root.columns).size or any(entry.summary.auxiliaries for entry in catalog.entries)
    return catalog.block_starts.tolist() == [0, catalog.n_variables] and catalog.traits <= _FLAT_TRAITS and not hidden


def structure_of(catalog: Catalog) -> Structure:
    """Shared variables that have no place in x are left out."""
    rows, columns = as_array(catalog.root.rows), as_array(catalog.root.columns)[: catalog.n_shared]
    return Structure(rows[: catalog.n_coupling].copy(), columns[columns >= 0])


def flatten(catalog: Catalog) -> FlatModel:
    n, p, root = catalog.n_variables, catalog.n_rows, catalog.root
    names = "c", "lower", "upper", "row_lower", "row_upper"
    vectors: dict[str, Any] = {name: np.empty(p if "row" in name else n) for name in names}
    matrix: list[tuple] = []
    hessian: list[tuple] = []

    def add(entries: list[tuple], block: object, rows: np.ndarray, columns: np.ndarray) -> None:
        if block is not None:
            found = sp.coo_array(block)
            entries.append((found.data, rows[found.row], columns[found.col]))

    def joined(entries: list[tuple], shape: tuple[int, int]) -> sp.csr_array:
        data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return narrow(sp.csr_array((data, (rows, columns)), shape))

    for part in (root, *(entry.load() for entry in catalog.entries)):
        rows, columns = as_array(part.rows), as_array(part.columns)
        for name, vector in vectors.items():
            vector[rows if "row" in name else columns] = getattr(part, name)
        add(matrix, part.E, rows, columns)
        add(matrix, part.A, as_array(root.rows)[part.coupling_rows], columns)
        add(matrix, part.T, rows, as_array(root.columns)[part.shared_columns])
        add(hessian, part.Q, columns, columns)
    vectors["c"] *= catalog.sense
    return FlatModel(
        A=joined(matrix, (p, n)),
        Q=catalog.sense * joined(hessian, (n, n)) if hessian else None,
        offset=catalog.offset,
        maximize=catalog.sense < 0,
        column_names=catalog.column_names and catalog.column_names.head,
        row_names=catalog.row_names and catalog.row_names.head,
        **vectors,
    )
