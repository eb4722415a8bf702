"""The coupling system, eliminated along a tree by the tasks. Only the top's matrix is on the client.

A partition keeps what it adds to the coupling matrix in its slot "share". Node k keeps its plan, its factor and the
first half of a solve in its host's slots "front k", "factor k" and "half k".
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.tree import TreeRounds
from daskdecomp.engine.workspace import Part
from daskdecomp.kernels.systems import BlockSystem, border_of, coupling_pattern
from daskdecomp.linalg.fronts import Factor, Front, Update
from daskdecomp.linalg.nesting import Nesting, entry_homes
from daskdecomp.linalg.root import plan_sparse
from daskdecomp.linalg.schur import Target, full_target
from daskdecomp.model.packing import members
from daskdecomp.model.partition import Partition
from daskdecomp.structure.pricing import Nested

# If the nodes cost fewer operations than these, their factorisations and their solves are mostly Python's work.
_BRIEF_FACTORISING, _BRIEF_SOLVING = 2e8, 1e9
# For each link, the client keeps its node and its place there.
_INDEX_BYTES = 24


class _Orders(NamedTuple):
    """What a partition is told: the fronts that it hosts, and of its own the links and whether to keep it sparse."""

    fronts: dict[int, Front]
    links: np.ndarray
    sparse: bool


def needs(tree: Nested) -> tuple[float, float]:
    """The bytes for a task and for the client. A dense front is held twice while its factor and update are cut out."""
    nesting = tree.nesting
    sizes = [own.size + border.size for own, border in zip(nesting.owned, nesting.borders, strict=True)]
    for leaf in np.flatnonzero(tree.sparse):
        sizes[leaf] = nesting.borders[leaf].size
    top = 8.0 * 3 * sizes[-1] ** 2 + _INDEX_BYTES * nesting.homes.size
    return 8.0 * (2 * max(sizes[:-1]) ** 2 + nesting.most_waiting()), top


class NestedSystem:
    """`entries` is the root's own matrix below the diagonal, and its first `negative` links are shared variables."""

    def __init__(
        self, engine: Engine, tree: Nested, entries: sp.coo_array, negative: int, model_of: Callable[[Part], Partition]
    ) -> None:
        self._nesting = nesting = tree.nesting
        self._rounds, self._operations = TreeRounds(engine, nesting), tree.below
        *fronts, self._top = _fronts(nesting, entries, negative, tree.sparse)
        orders = [_Orders({}, nesting.front(leaf), sparse) for leaf, sparse in enumerate(tree.sparse)]
        for node, front in enumerate(fronts):
            orders[nesting.hosts[node]].fronts[node] = front
        totals = engine.round("plan-tree", _plan, negative, model_of, each=orders)
        engine.require(totals.get("work", 0), purpose="the factor of a partition's own links")
        self._solving: dict[int, None] = {}
        for node, parent in enumerate(nesting.parents[:-1].tolist()):
            if node in self._solving or nesting.owned[node].size:
                self._solving |= {node: None, parent: None}
        self._solving.pop(nesting.top, None)

    def factorise(self, diagonal: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Use up the partitions' shares, and return the function that solves."""
        *diagonals, own = (diagonal[links] for links in self._nesting.owned)
        brief = self._operations < _BRIEF_FACTORISING
        updates = self._rounds.climb("tree-factorise", _eliminate, dict(enumerate(diagonals)), brief)
        factor, _ = self._top.eliminate(self._top.assemble(updates), own)
        return lambda b: self._solve(factor, b)

    def _solve(self, factor: Factor, b: np.ndarray) -> np.ndarray:
        owned, brief, solution = self._nesting.owned, self._operations < _BRIEF_SOLVING, np.empty(b.size)
        changes = self._rounds.climb("tree-forward", _forward, {node: b[owned[node]] for node in self._solving}, brief)
        solution[owned[-1]] = top = factor.solve(_gathered(self._top, b[owned[-1]], changes))
        for node, values in self._rounds.descend("tree-backward", _backward, self._solving, top, brief).items():
            solution[owned[node]] = values[: owned[node].size]
        return solution


def _fronts(nesting: Nesting, entries: sp.coo_array, negative: int, sparse: list[bool]) -> list[Front]:
    """A sparse front numbers its entries in the order of the links, as a partition does, and not with its own first."""
    fronts, assembled = [], members(entry_homes(nesting.homes, entries), nesting.top + 1)
    for node, (own, chosen) in enumerate(zip(nesting.owned, assembled, strict=True)):
        links = nesting.front(node)
        links = np.sort(links) if node < len(sparse) and sparse[node] else links
        ends = _places(links, entries.row[chosen]), _places(links, entries.col[chosen])
        matrix = sp.coo_array((entries.data[chosen], (np.maximum(*ends), np.minimum(*ends))), (links.size,) * 2)
        above = _places(nesting.front(nesting.parents[node]), nesting.borders[node])
        fronts.append(Front(own.size, int(np.searchsorted(own, negative)), matrix, above))
    return fronts


def _places(links: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    order = np.argsort(links)
    return order[np.searchsorted(links, wanted, sorter=order)].astype(np.int32)


def _plan(part: Part, totals: Totals, root_columns: int, model_of: Callable[[Part], Partition]) -> None:
    """The slot "places" says where the partition's border is in its own front."""
    fronts, links, sparse = part.given
    model, front = model_of(part), fronts[part.index]
    part["places"] = places = _places(np.sort(links) if sparse else links, border_of(model, root_columns))
    if sparse:
        own = front.entries.astype(bool) + sp.eye_array(front.size, dtype=bool)
        pattern = sp.csc_array(coupling_pattern(model, places, front.size) + own)
        plan = plan_sparse(pattern, front.negative, np.argsort(links) < front.own)
        fronts = fronts | {part.index: front._replace(sparse=plan)}
        totals.max("work", 2.0 * plan.factor_bytes + 8 * plan.symbolic.tree_size)
    for node, front in fronts.items():
        part[f"front {node}"] = front


def share_of(part: Part, system: Any) -> tuple[BlockSystem, Target]:
    """An empty slot "share", and the partition's system, changed to add to that."""
    front, places = part[f"front {part.index}"], part["places"]
    if (plan := front.sparse) is None:
        part["share"], places = full_target(places.size), np.arange(places.size, dtype=np.int32)
        return replace(system, border=places), part["share"]
    target = Target(np.zeros(plan.indices.size), np.zeros(front.size), plan.indptr, plan.indices)
    part["share"] = target._replace(indptr=plan.indptr[:0], indices=plan.indices[:0])  # the front has the pattern
    return replace(system, border=places), target


def _eliminate(part: Part, node: int, diagonal: np.ndarray, *updates: Update) -> Update:
    front: Front = part[f"front {node}"]
    if node == part.index:
        target = part["share"]
        part.drop("share")
        if front.own == 0:
            return Update(front.above, target)
        updates = (Update(part["places"], target),)
    if front.sparse is None:
        target = front.assemble(updates)
    part[f"factor {node}"], update = front.eliminate(target, diagonal)
    return update


def _gathered(front: Front, b: np.ndarray, changes: Any) -> np.ndarray:
    whole = np.zeros(front.size)
    whole[: front.own] = b
    for places, change in changes:
        whole[places] += change
    return whole


def _forward(part: Part, node: int, b: np.ndarray, *changes: tuple) -> tuple[np.ndarray, np.ndarray]:
    front = part[f"front {node}"]
    whole = _gathered(front, b, changes)
    part[f"half {node}"], change = part[f"factor {node}"].forward(whole[: front.own])
    return front.above, whole[front.own :] + change


def _backward(part: Part, node: int, _: None, above: np.ndarray) -> np.ndarray:
    """The solution on the node's whole front, from that on its parent's."""
    border = above[part[f"front {node}"].above]
    return np.concatenate([part[f"factor {node}"].backward(part[f"half {node}"], border), border])
