"""What one interior-point iteration would cost on a cut, counted from symbolic factorisations.

Costs are in floating-point operations at the rate of BLAS, as in `linalg.elimination`. They are never timed, so the
same model and number of cores always give the same cut.
"""

from typing import NamedTuple

import numpy as np

from daskdecomp.kernels.systems import plan_system
from daskdecomp.linalg.elimination import vector_cost
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.partition import Partition
from daskdecomp.structure.analyses import Prepared, keep_prepared
from daskdecomp.structure.presolve import presolve

# Python's share of an iteration, for each partition, and Dask's once there are several. Neither is done side by side.
_VISIT, _GRAPHS = 3e7, 1.5e8
# With a border each solve is done forward and again backward, and the corrector is begun in two parts.
_BORDERED_SOLVES = 2.3
# Clearing, merging and solving with an entry of the coupling matrix, dense and sparse; CG, for an entry of the data.
_DENSE_ENTRY, _SPARSE_ENTRY, _CG_ENTRY = 200.0, 2000.0, 6e5
# Cores share the memory's bandwidth, so c of them are as fast as c to this power.
_SCALING = 0.7


class Price(NamedTuple):
    parallel: float
    longest: float
    """The most that one partition costs."""
    serial: float
    uncut: float
    """The least that the same model could cost as one block."""

    def on(self, cores: int) -> float:
        return self.serial + max(self.longest, self.parallel / speedup(cores))


def speedup(cores: int) -> float:
    return cores**_SCALING


def scheduling_cost(partitions: int) -> float:
    return _VISIT * partitions + _GRAPHS * (partitions > 1)


def dense_coupling_cost(size: float) -> float:
    return size**3 / 3 + _DENSE_ENTRY * size**2


def serial_cost(catalog: Catalog) -> float:
    """The client's share: Python, Dask, and the cheapest way to hold the coupling system."""
    root, summaries = catalog.root, [entry.summary for entry in catalog.entries]
    size = float(root.n + catalog.n_coupling + np.count_nonzero(np.diff(root.E.indptr)[catalog.n_coupling :] > 1))
    pairs = size + root.E.nnz + sum(summary.border_pairs for summary in summaries)
    costs = [dense_coupling_cost(size)]
    if pairs < size**2 / 20:
        costs.append(16 * pairs**2 / size + _SPARSE_ENTRY * pairs)
    if not catalog.n_shared:
        costs.append(_CG_ENTRY * sum(summary.entries for summary in summaries))
    return min(costs) + vector_cost(root.n + root.p, root.E.nnz) + scheduling_cost(len(summaries))


def price(catalog: Catalog) -> Price:
    """The partition with the largest piece is counted, and so is a typical one, which stands for the others."""
    summaries = [entry.summary for entry in catalog.entries]
    if not summaries:
        return Price(0.0, 0.0, serial_cost(catalog), 0.0)
    order = sorted(range(len(summaries)), key=lambda index: summaries[index].largest_piece)
    hardest, typical = order[-1], order[len(order) // 2]
    if summaries[hardest].largest_piece < 2 * summaries[typical].largest_piece:
        typical = hardest
    counted = {index: _count(catalog.entries[index].load(), catalog.root.n) for index in {hardest, typical}}
    others = sum(summary.weight for summary in summaries) - summaries[hardest].weight
    parallel, uncut = counted[hardest] + counted[typical] * (others / summaries[typical].weight)
    return Price(float(parallel), float(counted[hardest][0]), serial_cost(catalog), float(uncut))


def _count(part: Partition, root_columns: int) -> np.ndarray:
    """The partition's cost, and the part of it that is not due to the border."""
    reduced = presolve(part)
    model = reduced[0] if reduced else part
    system = plan_system(model, model.Q, root_columns)
    keep_prepared(part, Prepared(reduced, system))
    entries = model.E.nnz + (model.A.size / 8 if isinstance(model.A, np.ndarray) else model.A.nnz)
    vectors = vector_cost(model.n + model.p, entries + (0 if model.T is None else model.T.nnz))
    factorising, solving = system.costs
    solves = _BORDERED_SOLVES if model.coupling_rows.size or model.T is not None else 1.0
    return np.array([vectors + factorising + solves * solving, vectors + solving])
