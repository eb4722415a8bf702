"""Dividing and ordering graphs by METIS (Karypis and Kumar, 1998), and doing without it where PyMetis has no wheel."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.runtime.watch import seconds_left

_SECONDS_AN_EDGE = 4e-6
_UNEVEN = 200  # thousandths by which a part of a weighted graph may exceed the mean


def _library(graph: sp.csr_array) -> Any:
    """Nothing can stop METIS, so it is not begun when it might outlast the time limit."""
    if _SECONDS_AN_EDGE * graph.nnz > seconds_left():
        return None
    try:
        import pymetis
    except ImportError:
        return None
    return pymetis


def _adjacency(metis: Any, graph: sp.csr_array) -> Any:
    nodes = np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
    off, kind = nodes != graph.indices, metis.zero_copy_dtype()
    starts = np.r_[0, np.cumsum(np.bincount(nodes[off], minlength=graph.shape[0]))]
    return metis.CSRAdjacency(starts.astype(kind), graph.indices[off].astype(kind))


def nested_dissection(graph: sp.csr_array) -> np.ndarray | None:
    """The order of elimination for a symmetric pattern; None without METIS."""
    if (metis := _library(graph)) is None:
        return None
    options = metis.Options(pfactor=200, niter=2)  # nodes of twenty times the mean degree go last
    return np.asarray(metis.nested_dissection(adjacency=_adjacency(metis, graph), options=options)[0])


def divide(graph: sp.csr_array, weights: np.ndarray, parts: int, weighted: bool = False) -> np.ndarray:
    """Each node's part, with few edges between parts of like weight.

    A `weighted` graph has no loops, and its parts may differ more in weight, so as to follow its weak edges.
    """
    from scipy.sparse.csgraph import connected_components

    count, piece = connected_components(graph, directed=False)
    sizes, share = np.bincount(piece, weights, count), weights.sum() / parts
    # Small pieces are dealt out whole: they need no cut, and METIS is slow on a graph of very many.
    large = np.flatnonzero(sizes[piece] > 1.5 * share)
    labels = ((np.cumsum(sizes) - sizes) // share).astype(np.int64)[piece]
    if large.size:
        own = graph if large.size == piece.size else graph[large][:, large]
        labels[large] = parts + _divide_large(own, weights[large], round(weights[large].sum() / share), weighted)
    return labels


def _divide_large(graph: sp.csr_array, weights: np.ndarray, parts: int, weighted: bool) -> np.ndarray:
    if (metis := _library(graph)) is not None:
        heavy = weights.astype(metis.zero_copy_dtype())
        more = (
            {"eweights": graph.data.astype(heavy.dtype), "options": metis.Options(ufactor=_UNEVEN)} if weighted else {}
        )
        return np.asarray(metis.part_graph(parts, _adjacency(metis, graph), vweights=heavy, recursive=False, **more)[1])
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    # Slices of a breadth-first order do as well on a chain, such as a model over time.
    order, labels = reverse_cuthill_mckee(graph, symmetric_mode=True), np.empty(weights.size, np.int64)
    labels[order] = (np.cumsum(weights[order]) - 1) * parts // weights.sum()
    return labels
