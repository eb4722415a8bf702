"""Partitions rewritten into the smooth problems that the interior-point method solves."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from daskdecomp.model.block import with_columns, with_rows
from daskdecomp.model.cones import EXPONENTIAL, POWER, SECOND_ORDER, consecutive, joined
from daskdecomp.model.partition import Partition, Placed
from daskdecomp.model.terms import L1, Exp, GroupL2, NegLog

# If in a cone of this kind this entry is 0, then this one is 0 (None: all), these are at most 0, and the rest at least 0.
_FACES = (
    (SECOND_ORDER, 0, None, ()),
    (EXPONENTIAL, 1, 1, (0,)),
    (EXPONENTIAL, 2, 1, (0,)),
    (POWER, 0, 2, ()),
    (POWER, 1, 2, ()),
)


def split_l1(part: Partition) -> Partition:
    """Replace w |x - center| by w (p + q), with x - p + q = center and p, q >= 0."""
    for term, columns, _ in part.terms:
        if isinstance(term, L1):
            count, others = columns.size, tuple(placed for placed in part.terms if placed.term is not term)
            wider = with_columns(part, np.tile(term.weight, 2), np.zeros(2 * count), np.full(2 * count, np.inf))
            own = part.n + np.arange(count)
            entries = (
                np.tile([1.0, -1.0, 1.0], count),
                np.c_[columns, own, own + count].ravel(),
                3 * np.arange(count + 1),
            )
            return replace(
                with_rows(wider, sp.csr_array(entries, shape=(count, wider.n)), term.center, term.center), terms=others
            )
    return part


def groups_as_cones(part: Partition) -> Partition:
    """Replace w |x_g| by w t, with (t, x_g) in a second-order cone."""
    for term, columns, _ in part.terms:
        if isinstance(term, GroupL2):
            count, others = term.size.size, tuple(placed for placed in part.terms if placed.term is not term)
            wider = with_columns(part, term.weight, np.full(count, -np.inf), np.full(count, np.inf))
            entries = np.insert(columns, np.cumsum(term.size) - term.size, part.n + np.arange(count))
            E = sp.csr_array((np.ones(entries.size), entries, np.arange(entries.size + 1)), (entries.size, wider.n))
            cones = joined([part.cones, consecutive(SECOND_ORDER, term.size + 1)], [0, part.p])
            taller = with_rows(wider, E, np.zeros(entries.size), np.full(entries.size, np.inf))
            return replace(taller, terms=others, cones=cones)
    return part


def without_objective(part: Partition) -> Partition:
    return replace(part, c=np.zeros(part.n), Q=None, terms=())


def recession(part: Partition) -> Partition:
    """The directions in which x can go for ever with the objective at most linear, and that slope.

    -w log x falls without bound though its slope tends to 0, so it stays among the terms.
    """
    lower, upper = _cone(part.lower, part.upper)
    terms = []
    for term, columns, _ in part.terms:
        if isinstance(term, L1):
            terms.append(Placed(L1(term.weight, center=np.zeros(columns.size)), columns))
        elif isinstance(term, NegLog | GroupL2):
            terms.append(Placed(term, columns))
        elif isinstance(term, Exp):
            upper[columns[term.rate > 0]], lower[columns[term.rate < 0]] = 0, 0
        else:
            lower[columns] = upper[columns] = 0
    row_lower, row_upper = _cone(part.row_lower, part.row_upper)
    cone = replace(part, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper, Q=None, terms=tuple(terms))
    if part.Q is None:
        return cone
    lengths = np.diff(part.Q.indptr)
    lower[lengths == 1] = upper[lengths == 1] = 0
    flat = part.Q[lengths > 1]
    return with_rows(cone, flat, np.zeros(flat.shape[0]), np.zeros(flat.shape[0]))


def steepest_ray(part: Partition, logarithms: float = 0.0) -> Partition:
    """The problem of the best direction in the unit box; `logarithms` rewards moving along them."""
    cone = _on_faces(recession(part))
    c = cone.c.copy()
    for term, columns, _ in cone.terms:
        if isinstance(term, NegLog):
            np.subtract.at(c, columns, logarithms)
    terms = tuple(placed for placed in cone.terms if isinstance(placed.term, L1 | GroupL2))
    return split_l1(replace(cone, c=c, lower=np.maximum(cone.lower, -1), upper=np.minimum(cone.upper, 1), terms=terms))


def _on_faces(part: Partition) -> Partition:
    """A constant entry is 0 along a ray. Where that leaves a cone no interior, it is replaced by that face's rows."""
    if (cones := part.cones) is None:
        return part
    moves = abs(part.E) @ (part.lower < part.upper) + (0 if part.T is None else np.diff(part.T.indptr)) > 0
    lower, upper, flat = part.row_lower.copy(), part.row_upper.copy(), np.zeros(cones.size.size, bool)
    for kind, still, zero, negative in _FACES:
        own = cones.kind == kind
        own[own] = ~moves[cones.first[own] + still]
        flat |= own
        upper[cones.chosen(own).rows if zero is None else cones.first[own] + zero] = 0
        for entry in negative:
            lower[cones.first[own] + entry], upper[cones.first[own] + entry] = -np.inf, 0
    return replace(part, row_lower=lower, row_upper=upper, cones=None if flat.all() else cones.chosen(~flat))


def _cone(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.where(np.isinf(lower), lower, 0.0), np.where(np.isinf(upper), upper, 0.0)
