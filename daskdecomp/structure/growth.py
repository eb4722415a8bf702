"""A flat model that gains columns and rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from daskdecomp.model.arrays import narrow
from daskdecomp.model.flat import FlatModel


class Growth:
    """New columns are free and cost nothing. New rows have the lower bound 0, and no upper one."""

    def __init__(self, model: FlatModel) -> None:
        self._model, (self.p, self.n), entries = model, model.A.shape, sp.coo_array(model.A)
        self._entries = [(entries.data, entries.row, entries.col)]

    def columns(self, count: int) -> np.ndarray:
        self.n += count
        return np.arange(self.n - count, self.n)

    def rows(self, count: int) -> np.ndarray:
        self.p += count
        return np.arange(self.p - count, self.p)

    def add(self, rows: np.ndarray, columns: np.ndarray, values: Any) -> None:
        self._entries.append(tuple(map(np.ravel, np.broadcast_arrays(np.asarray(values, float), rows, columns))))

    def model(self) -> FlatModel:
        old, (data, rows, columns) = self._model, map(np.concatenate, zip(*self._entries, strict=True))
        wider, taller = self.n - old.c.size, self.p - old.row_lower.size
        return replace(
            old,
            c=np.r_[old.c, np.zeros(wider)],
            A=narrow(sp.csr_array((data, (rows, columns)), (self.p, self.n))),
            row_lower=np.r_[old.row_lower, np.zeros(taller)],
            row_upper=np.r_[old.row_upper, np.full(taller, np.inf)],
            lower=np.r_[old.lower, np.full(wider, -np.inf)],
            upper=np.r_[old.upper, np.full(wider, np.inf)],
            Q=None if old.Q is None else narrow(sp.block_diag([old.Q, sp.csr_array((wider, wider))], format="csr")),
        )
