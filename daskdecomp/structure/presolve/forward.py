"""A point of the whole partition, carried to the one that presolve leaves."""

import numpy as np

from daskdecomp.model.partition import Point
from daskdecomp.structure.presolve import Undo, ledger


def carry(undo: Undo, point: Point) -> Point:
    """The inverse of `postsolve`. A line that took in parallel ones stands for their sum; the others keep their values.

    Reduced costs and the rows' activity follow from x and y. A row that paid for a column's cost has gone with it.
    """
    steps = undo.steps.view(ledger.STEP)
    columns = (steps["kind"] == ledger.ABSORB) & (steps["other"] < undo.n)
    rows = (steps["kind"] == ledger.FOLD) & (steps["other"] >= undo.n)
    merges, values = steps[columns | rows], np.r_[point.x, point.y]
    weights = np.where(merges["kind"] == ledger.FOLD, merges["a"], -merges["a"])
    for gone, kept, weight in zip(merges["line"].tolist(), merges["other"].tolist(), weights.tolist(), strict=True):
        values[kept] += weight * values[gone]
    return Point(values[undo.columns], values[undo.n :][undo.rows])
