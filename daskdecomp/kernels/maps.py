"""A linear map that is a matrix plus operators, each on some of its rows and columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from daskdecomp.kernels.products import multiply, multiply_transposed
from daskdecomp.model.arrays import narrow
from daskdecomp.model.operators import Operator
from daskdecomp.model.partition import as_positions

Index = slice | np.ndarray
_DENSE_FROM = 0.25


def as_index(positions: np.ndarray) -> Index:
    """A slice if the positions are consecutive, since that indexes without a copy."""
    found = as_positions(positions)
    return slice(found.start, found.stop) if isinstance(found, range) else found


def fastest_layout(matrix: Any) -> Any:
    full = matrix.nnz > _DENSE_FROM * matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if full else narrow(sp.csr_array(matrix))


def square_sums(matrix: Any, axis: int) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return np.einsum("ij,ij->" + "ji"[axis], matrix, matrix)
    return np.asarray((matrix * matrix).sum(axis=axis), float)


class Patch(NamedTuple):
    """`factor` times the rows `kept` of an operator, its others being zero, at `rows` and `columns` of a map."""

    term: Operator
    factor: float
    kept: Index
    rows: Index
    columns: Index

    def forward(self, x: np.ndarray) -> np.ndarray:
        image = self.term.forward(x[self.columns])[self.kept]
        return image if self.factor == 1 else self.factor * image

    def backward(self, y: np.ndarray) -> np.ndarray:
        own, height = y[self.rows], self.term.operator.shape[0]
        if own.size < height:
            own = np.zeros(height)
            own[self.kept] = y[self.rows]
        pull = self.term.backward(own)
        return pull if self.factor == 1 else self.factor * pull


@dataclass(frozen=True)
class Map:
    """`matrix` is dense or CSR. With `copy`, the rows of that multiple of the identity follow the others."""

    matrix: Any
    patches: Sequence[Patch] = ()
    copy: float = 0.0

    @property
    def n(self) -> int:
        return self.matrix.shape[1]

    def forward(self, x: np.ndarray) -> np.ndarray:
        image = multiply(self.matrix, x)
        for patch in self.patches:
            image[patch.rows] += patch.forward(x)
        return np.concatenate([image, self.copy * x]) if self.copy else image

    def backward(self, y: np.ndarray) -> np.ndarray:
        height = self.matrix.shape[0]
        pull = multiply_transposed(self.matrix, y[:height], self.copy * y[height:] if self.copy else None)
        for patch in self.patches:
            pull[patch.columns] += patch.backward(y[:height])
        return pull

    def gram(self, x: np.ndarray) -> np.ndarray:
        return self.backward(self.forward(x))
