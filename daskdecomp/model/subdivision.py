"""Cutting a partition's pieces further, by moving some of its rows and columns to the root."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.model.arrays import narrow
from daskdecomp.model.assembly import Packer, Sink, others, submatrix
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.flat import Structure, Subdivision
from daskdecomp.model.partition import (
    Partition,
    Placed,
    as_array,
    as_positions,
    compressed,
    merge_terms,
    terms_on,
    zeros,
)


def subdivided(catalog: Catalog, plans: Mapping[int, Subdivision], sink: Sink) -> Catalog:
    """The partitions in `plans` have no auxiliaries, and only Elementwise terms on the columns that leave."""
    root, entries, linking = catalog.root, [], catalog.n_coupling
    for index, entry in enumerate(catalog.entries):
        if index not in plans:
            entries.append(entry)
            continue
        lines, size = plans[index]
        root, rest = _separated(root, linking, entry.load(), lines)
        entries += Packer(sink, partition_bytes=size).entries([rest])
        linking += lines.coupling_rows.size
    return replace(catalog, root=root, entries=entries, subdivisions=plans)


def _separated(root: Partition, linking: int, part: Partition, lines: Structure) -> tuple[Partition, Partition]:
    """The larger root, and the rest of the partition. The root's first `linking` rows are coupling rows."""
    coupling, shared = lines
    own, local = others(part.n, shared), others(part.p, coupling)
    E = submatrix(part.E, local, own)
    filled = np.diff(E.indptr) > 0
    lone, local, E = local[~filled], local[filled], narrow(E[filled])  # rows on shared variables alone go with them
    A = _spread(sp.csc_array(part.A), part.coupling_rows, (linking, part.n))
    T = _spread(zeros(sp.csr_array, part.p, 0) if part.T is None else part.T, part.shared_columns, (part.p, root.n))
    T = sp.hstack([T, part.E[:, shared]], format="csr")

    def rows(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.r_[old[:linking], new[coupling], old[linking:], new[lone]]

    def curvature(side: Partition, columns: np.ndarray) -> sp.csr_array:
        return (
            zeros(sp.csr_array, columns.size, columns.size) if side.Q is None else submatrix(side.Q, columns, columns)
        )

    old = sp.hstack([root.E, sp.vstack([A[:, shared], zeros(sp.csc_array, root.p - linking, shared.size)])], "csr")
    Q = narrow(sp.block_diag([curvature(root, np.arange(root.n)), curvature(part, shared)], "csr"))
    vectors: dict[str, Any] = {
        name: np.r_[getattr(root, name), getattr(part, name)[shared]] for name in ("c", "lower", "upper")
    }
    larger = replace(
        root,
        **vectors,
        E=narrow(sp.vstack([old[:linking], T[coupling], old[linking:], T[lone]], format="csr")),
        row_lower=rows(root.row_lower, part.row_lower),
        row_upper=rows(root.row_upper, part.row_upper),
        A=zeros(sp.csc_array, 0, root.n + shared.size),
        columns=as_positions(np.r_[as_array(root.columns), as_array(part.columns)[shared]]),
        rows=as_positions(rows(as_array(root.rows), as_array(part.rows))),
        Q=Q if Q.nnz else None,
        terms=merge_terms([*root.terms, *_terms_on(part, shared, root.n)]),
    )
    rest = Partition(
        *(part.c[own], part.lower[own], part.upper[own], E, part.row_lower[local], part.row_upper[local]),
        narrow(sp.vstack([A[:, own], submatrix(part.E, coupling, own).tocsc()], format="csc")),
        as_positions(as_array(part.columns)[own]),
        as_positions(as_array(part.rows)[local]),
        T=narrow(T[local]),
        Q=None if part.Q is None else curvature(part, own),
        terms=_terms_on(part, own, 0),
    )
    return larger, rest


def _terms_on(part: Partition, columns: np.ndarray, first: int) -> tuple[Placed, ...]:
    place = np.full(part.n, -1, np.int32)
    place[columns] = first + np.arange(columns.size)
    return terms_on(part, place)


def _spread(matrix: Any, touched: np.ndarray, shape: tuple[int, int]) -> Any:
    """A compact border over all of the root's rows, or all of its columns."""
    return compressed(type(matrix), matrix.data, touched[matrix.indices], matrix.indptr, shape)
