"""A stochastic program as a problem: the top of its tree is the root, and subtrees are built in batches on demand."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.formats.scenario_tree import ByStage, Tree, TreeNames
from daskdecomp.formats.smps_stage import Stage, Tables
from daskdecomp.model.assembly import Packer
from daskdecomp.model.block import Block, to_partition
from daskdecomp.model.catalog import Catalog, Names
from daskdecomp.model.flat import FlatModel
from daskdecomp.model.partition import Partition, as_positions
from daskdecomp.model.terms import Linear, Quadratic, Term
from daskdecomp.runtime.watch import heed

BATCH_SIZE = 100_000  # columns plus rows
# Roughly what a row or column, and a matrix entry, add to the weight of a partition.
_LINE_BYTES = 220
_ENTRY_BYTES = 12


@dataclass(frozen=True)
class Batch:
    """Nodes in depth-first order: row_lower <= E x + T z <= row_upper and lower <= x <= upper.

    z is the root's variables, and c is weighted by probability, in the model's own sense. `columns` and `rows` are
    the positions in the whole model.
    """

    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    E: sp.csr_array
    T: sp.csr_array
    columns: np.ndarray
    rows: np.ndarray

    def block(self, objective: Term) -> Block:
        return Block(objective, None, (self.lower, self.upper), (self.E, self.row_lower, self.row_upper))


class _Layout(NamedTuple):
    """The columns, or the rows, of some nodes: where each node starts among them, and their positions in the model."""

    nodes: ByStage
    starts: ByStage
    positions: np.ndarray


class _Axis:
    """The columns, or the rows, of the whole model. `members` are those of each stage in the core."""

    def __init__(self, tree: Tree, members: ByStage, names: Sequence[str] | None) -> None:
        self.sizes = [own.size for own in members]
        self.starts = tree.starts(self.sizes)
        self.count = sum(size * starts.size for size, starts in zip(self.sizes, self.starts, strict=True))
        known = list(names or ())
        self._names = [[known[k] for k in own] for own in members]

    def names(self) -> Names:
        return Names(*self._names) if len(self._names) == 2 else Names(TreeNames(self._names, self.starts))

    def layout(self, nodes: ByStage) -> _Layout:
        counts = [own.size for own in nodes]
        starts = np.concatenate([starts[own] for starts, own in zip(self.starts, nodes, strict=True)])
        order, sizes = np.argsort(starts, kind="stable"), np.repeat(self.sizes, counts)
        local = np.empty_like(starts)
        local[order] = np.cumsum(sizes[order]) - sizes[order]
        positions = np.arange(sizes.sum()) + np.repeat((starts - local)[order], sizes[order])
        return _Layout(nodes, np.split(local, np.cumsum(counts)[:-1]), positions)


class Program:
    """The core's stages, repeated at each node of a tree. `seed` is None unless the second stage is sampled.

    Columns and rows are in depth-first order, wherever the tree is cut.
    """

    def __init__(self, core: FlatModel, stages: list[Stage], tree: Tree, seed: int | None) -> None:
        self.core, self.stages, self.n_scenarios = core, stages, tree.parents[-1].size
        self._tree, self._seed = tree, seed
        self._columns = _Axis(tree, [stage.columns for stage in stages], core.column_names)
        self._rows = _Axis(tree, [stage.rows for stage in stages], core.row_names)

    def catalog(self, packer: Packer) -> Catalog:
        """The user's Blocks are the subtrees under the first stage."""
        first, top, sense = self.stages[0], self.root(packer.partition_bytes), -1.0 if self.core.maximize else 1.0

        objective: Term = Linear(sense * top.c)
        if self.core.Q is not None:
            Q = sense * self.core.Q[first.columns][:, first.columns]
            Q.resize(top.c.size, top.c.size)
            objective += Quadratic(Q)
        root = to_partition(top.block(objective), -1)
        root = replace(root, columns=as_positions(top.columns), rows=as_positions(top.rows))

        def partition(batch: Batch) -> Partition:
            """Positions count from the end of the first stage, since checkpoints know partitions by their digests."""
            part = to_partition(replace(batch.block(Linear(sense * batch.c)), shared=batch.T), 0, root.n)
            columns, rows = batch.columns - first.n_columns, batch.rows - first.n_rows
            return replace(part, columns=as_positions(columns), rows=as_positions(rows))

        parts = map(partition, self.batches(packer.partition_bytes))
        return Catalog(
            root,
            [entry.shifted(first.n_columns, first.n_rows) for entry in packer.entries(parts)],
            n_variables=self._columns.count,
            n_rows=self._rows.count,
            n_coupling=0,
            n_shared=root.n,
            block_starts=np.r_[self._columns.starts[1], self._columns.count],
            sense=sense,
            offset=float(self.core.offset),
            column_names=self._columns.names(),
            row_names=self._rows.names(),
        )

    def root(self, partition_bytes: float | None = None) -> Batch:
        """The first stage, and the nodes whose subtrees are too large for a partition. Its T is empty."""
        top = self._top(partition_bytes)
        return self._batch([np.flatnonzero(mask) for mask in top], self._columns.layout([np.zeros(0, int)] * len(top)))

    def batches(self, partition_bytes: float | None = None) -> Iterator[Batch]:
        """The subtrees under the root, one or about 100,000 columns plus rows at a time. Every call yields the same."""
        top = self._top(partition_bytes)
        shared = self._columns.layout([np.flatnonzero(mask) for mask in top])
        starts = [columns + rows for columns, rows in zip(self._columns.starts, self._rows.starts, strict=True)]
        heads = [starts[t][top[t - 1][self._tree.parents[t]] & ~top[t]] for t in range(1, len(top))]
        edges, at = np.sort(np.concatenate([*heads, [self._columns.count + self._rows.count]])), 0
        del heads
        while at < edges.size - 1:
            heed("reading")
            stop = max(int(np.searchsorted(edges, edges[at] + BATCH_SIZE, "right")) - 1, at + 1)
            runs = [np.arange(*np.searchsorted(own, edges[[at, stop]])) for own in starts]
            yield self._batch([run[~mask[run]] for run, mask in zip(runs, top, strict=True)], shared)
            at = stop

    def _top(self, partition_bytes: float | None) -> ByStage:
        weights = [_LINE_BYTES * (s.n_columns + s.n_rows) + _ENTRY_BYTES * s.n_entries for s in self.stages]
        return self._tree.top(weights, partition_bytes)

    def _batch(self, nodes: ByStage, shared: _Layout) -> Batch:
        """Every ancestor of the nodes is among them or in `shared`."""
        columns, rows = self._columns.layout(nodes), self._rows.layout(nodes)
        n, p, entries = columns.positions.size, rows.positions.size, []
        vectors = {name: np.empty(p if "row" in name else n) for name in Tables._fields[:-1]}
        for t, stage in enumerate(self.stages):
            if nodes[t].size == 0:
                continue
            tables = self._tables(t, nodes[t])
            own_columns = columns.starts[t][:, None] + np.arange(stage.n_columns)
            own_rows = rows.starts[t][:, None] + np.arange(stage.n_rows)
            for name, vector in vectors.items():
                vector[own_rows if "row" in name else own_columns] = getattr(tables, name)
            reached = self._reached(t, columns, shared)[:, stage.entry_reach] + stage.entry_columns
            entries.append((tables.entries.ravel(), own_rows[:, stage.entry_rows].ravel(), reached.ravel()))
        values, i, j = map(np.concatenate, zip(*entries, strict=True))
        matrix = sp.csr_array((values, (i.astype(np.int32), j.astype(np.int32))), (p, n + shared.positions.size))
        matrix.eliminate_zeros()
        return Batch(**vectors, E=matrix[:, :n], T=matrix[:, n:], columns=columns.positions, rows=rows.positions)

    def _tables(self, t: int, nodes: np.ndarray) -> Tables:
        if self._seed is None or t == 0:
            return self.stages[t].listed(self._tree.codes[t][nodes])
        return self.stages[t].sampled(int(nodes[0]), nodes.size, 1 / self.n_scenarios, self._seed)

    def _reached(self, t: int, own: _Layout, shared: _Layout) -> np.ndarray:
        """For each node of stage t and each stage that its rows reach, that ancestor's first column in [E T]."""
        ancestors, reach = own.nodes[t], self.stages[t].reach
        found = np.empty((ancestors.size, reach.size), np.int64)
        for k in reversed(range(reach.size)):
            while t > reach[k]:
                ancestors, t = self._tree.parents[t][ancestors], t - 1
            nodes = np.r_[own.nodes[t], shared.nodes[t]]
            starts, order = np.r_[own.starts[t], own.positions.size + shared.starts[t]], np.argsort(nodes)
            found[:, k] = starts[order[np.searchsorted(nodes[order], ancestors)]]
        return found
