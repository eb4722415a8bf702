"""What one interior-point iteration would cost on a cut, counted from symbolic factorisations.

Costs are in floating-point operations at the rate of BLAS, as in `linalg.elimination`. They are never timed, so the
same model and number of cores always give the same cut.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskdecomp.kernels.cones.slacks import with_slacks
from daskdecomp.kernels.general import General
from daskdecomp.kernels.systems import border_of, plan_system, root_entries
from daskdecomp.linalg.elimination import vector_cost
from daskdecomp.linalg.nesting import Nesting, nest
from daskdecomp.model.catalog import Catalog
from daskdecomp.model.partition import Partition
from daskdecomp.model.terms import Smooth
from daskdecomp.runtime.threads import NOMINAL_CORES
from daskdecomp.structure.analyses import Prepared, keep_prepared
from daskdecomp.structure.presolve import presolve

# A matrix of this many links costs less than any way round it.
ALWAYS_DENSE = 400
# Python's share of an iteration, for each partition, and Dask's once there are several. Neither is done side by side.
_VISIT, _GRAPHS = 3e7, 1.5e8
# With a border each solve is done forward and again backward, and the corrector is begun in two parts.
_BORDERED_SOLVES = 2.3
# A factor that keeps its border needs half a solve each way, but is larger.
_HALVED_SOLVES = 1.5
# Clearing, merging and solving with an entry of the coupling matrix, dense and sparse; CG, for an entry of the data.
_DENSE_ENTRY, _SPARSE_ENTRY, _CG_ENTRY = 200.0, 2000.0, 6e5
# Cores share the memory's bandwidth, so c of them are as fast as c to this power.
_SCALING = 0.7
# The part of one block's vector work that threads share, where they share its solves.
_SHARED_VECTORS = 0.85
# Waking a thread for each of its shares of an iteration.
_WAKING = 4e7


class Price(NamedTuple):
    parallel: float
    longest: float
    """The most that one partition costs."""
    serial: float
    uncut: float
    """The least that the same model could cost as one block."""
    shared: float = 0.0
    """How much of `longest` the threads of one process can share."""

    def on(self, cores: int, threads: bool = False) -> float:
        """With `threads`, the cores are those of one process."""
        saved = max(self.shared * (1 - 1 / speedup(cores)) - _WAKING * (cores - 1), 0.0) if threads else 0.0
        return self.serial + max(self.longest - saved, self.parallel / speedup(cores))


def speedup(cores: int) -> float:
    return cores**_SCALING


def shared_speedup(cores: int) -> float:
    """What threads can be expected to gain on one large block, before it is counted."""
    return 1 / (1 - _SHARED_VECTORS + _SHARED_VECTORS / speedup(cores))


def scheduling_cost(partitions: int) -> float:
    return _VISIT * partitions + _GRAPHS * (partitions > 1)


def dense_coupling_cost(size: float) -> float:
    return size**3 / 3 + _DENSE_ENTRY * size**2


def _sparse_coupling_cost(size: float, pairs: float) -> float:
    return 16 * pairs**2 / size + _SPARSE_ENTRY * pairs if pairs < size**2 / 20 else math.inf


def _unnested_cost(catalog: Catalog) -> float:
    """That of the cheapest way to hold the whole coupling system on the client."""
    root, summaries = catalog.root, [entry.summary for entry in catalog.entries]
    size = float(root.n + catalog.n_linking + np.count_nonzero(np.diff(root.E.indptr)[catalog.n_linking :] > 1))
    pairs = size + root.E.nnz + sum(summary.border_pairs for summary in summaries)
    iterative = math.inf if root.n else _CG_ENTRY * sum(summary.entries for summary in summaries)
    return min(dense_coupling_cost(size), _sparse_coupling_cost(size, pairs), iterative)


class Nested(NamedTuple):
    """An elimination tree, with the cost of its top and of all other nodes."""

    nesting: Nesting
    sparse: list[bool]
    """Which partitions eliminate their own links sparsely."""
    top: float
    below: float


def may_nest(catalog: Catalog, root: Partition) -> bool:
    changing = any(isinstance(placed.term, Smooth) for placed in root.terms)
    return root.n + root.p > ALWAYS_DENSE and catalog.has_local_links and not changing


def nested(catalog: Catalog, root: Partition, touched: Sequence[np.ndarray]) -> Nested | None:
    """None if the client would do better with the whole system. `touched` is each partition's border."""
    nesting = nest(touched, root_entries(root, root.Q))
    own, border = (np.array([links.size for links in sets], float) for sets in (nesting.owned, nesting.borders))
    costs = own**3 / 3 + own * border * (own + border) + _DENSE_ENTRY * (own + border) ** 2
    entries, sparse = np.bincount(nesting.homes[root.n :], np.diff(root.E.indptr), own.size), []
    for k, entry in enumerate(catalog.entries):
        pairs = own[k] + entries[k] + entry.summary.border_pairs
        cost = _sparse_coupling_cost(own[k] + border[k], pairs) + (own[k] + _DENSE_ENTRY) * border[k] ** 2
        sparse.append(bool(own[k] > ALWAYS_DENSE and cost < costs[k]))
        costs[k] = cost if sparse[k] else costs[k]
    top, below = float(costs[-1]), float(costs[:-1].sum())
    gains = top + below / speedup(min(len(touched), NOMINAL_CORES)) < _unnested_cost(catalog)
    return Nested(nesting, sparse, top, below) if gains else None


def loaded_nested(catalog: Catalog) -> Nested | None:
    """The same before presolve, for partitions that are cheap to read."""
    if not may_nest(catalog, root := catalog.root):
        return None
    return nested(catalog, root, [border_of(entry.load(), root.n) for entry in catalog.entries])


def _coupling_costs(catalog: Catalog) -> tuple[float, float]:
    """What an iteration costs beside the partitions' own work: on the client, and side by side."""
    count, found = len(catalog.entries), loaded_nested(catalog)
    client = vector_cost(catalog.root.n + catalog.root.p, catalog.root.E.nnz) + scheduling_cost(count)
    if found is None:
        return client + _unnested_cost(catalog), 0.0
    return client + found.top + scheduling_cost(count), found.below


def coupling_cost(catalog: Catalog, cores: int) -> float:
    serial, parallel = _coupling_costs(catalog)
    return serial + parallel / speedup(cores)


def price(catalog: Catalog) -> Price:
    """The partition with the largest piece is counted, and so is a typical one, which stands for the others."""
    summaries = [entry.summary for entry in catalog.entries]
    serial, nodes = _coupling_costs(catalog)
    if not summaries:
        return Price(0.0, 0.0, serial, 0.0)
    order = sorted(range(len(summaries)), key=lambda index: summaries[index].largest_piece)
    hardest, typical = order[-1], order[len(order) // 2]
    if summaries[hardest].largest_piece < 2 * summaries[typical].largest_piece:
        typical = hardest
    counted = {index: _count(catalog.entries[index].load(), catalog.root.n) for index in {hardest, typical}}
    others = sum(summary.weight for summary in summaries) - summaries[hardest].weight
    parallel, uncut, _ = counted[hardest] + counted[typical] * (others / summaries[typical].weight)
    return Price(float(parallel) + nodes, float(counted[hardest][0]), serial, float(uncut), float(counted[hardest][2]))


def _count(part: Partition, root_columns: int) -> np.ndarray:
    """The partition's cost, the part of it that is not due to the border, and the part that threads can share."""
    reduced = presolve(part)
    model = with_slacks(reduced[0] if reduced else part)
    system = plan_system(model, model.Q, root_columns)
    keep_prepared(part, Prepared(reduced, system))
    entries = model.E.nnz + (model.A.size / 8 if isinstance(model.A, np.ndarray) else model.A.nnz)
    vectors = vector_cost(model.n + model.p, entries + (0 if model.T is None else model.T.nnz))
    factorising, solving = system.costs
    solves = _BORDERED_SOLVES if model.coupling_rows.size or model.T is not None else 1.0
    solves = _HALVED_SOLVES if isinstance(system, General) and system.keeps_border else solves
    shared = 0.0
    if isinstance(system, General):
        plan = system.symbolic
        shared = plan.schedule.shared * factorising + plan.branches.shared * (solving + _SHARED_VECTORS * vectors)
    return np.array([vectors + factorising + solves * solving, vectors + solving, shared])
