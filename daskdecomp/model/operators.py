"""The terms by which a partition holds operators: matrices that are known by their products alone."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from daskdecomp.errors import InputError
from daskdecomp.model import arrays
from daskdecomp.model.partition import Partition, auxiliary
from daskdecomp.model.terms import Term

# Relative errors that an operator in single precision stays within.
_ROUNDING = 1e-4


class MatrixFree(Term):
    """A term whose matrix is not in its partition. It gives the problem the trait "operators"."""


@dataclass(frozen=True, eq=False)
class Operator(MatrixFree):
    """A checked operator. A store keeps only its signature: its shape, and two numbers from a fixed product."""

    operator: Any
    signature: tuple[float, ...]

    @classmethod
    def checked(cls, operator: Any, columns: int | None, field: str) -> Self:
        """Refuse an operator unless its products are real and finite, and one is the adjoint of the other."""
        m, n = arrays.matrix_shape(operator, columns, field)
        x = probe(n)
        image = _product(operator, "matvec", x, m, field)
        square, again = float(np.sum(image**2)), float(np.sum(x * _product(operator, "rmatvec", image, n, field)))
        if abs(square - again) > _ROUNDING * square:
            raise InputError(
                f"{field}: rmatvec is not the adjoint of matvec: |Ax|^2 is {square:g}, x'A'Ax is {again:g}"
            )
        # The second number tells apart operators that differ by a sign, a rotation or the order of their rows.
        mixed = image + math.sqrt(square / max(m, 1)) * np.cos(np.arange(m))
        return cls(operator, (m, n, math.sqrt(square), math.sqrt(np.sum(mixed**2))))

    def matches(self, signature: Sequence[float]) -> bool:
        same_shape = len(signature) == len(self.signature) and tuple(signature[:2]) == self.signature[:2]
        return same_shape and bool(np.allclose(signature, self.signature, rtol=1e-6, atol=0))

    def forward(self, x: np.ndarray) -> np.ndarray:
        """The result may be x itself, so callers leave it unchanged."""
        return np.asarray(self.operator.matvec(x), float).reshape(-1)

    def backward(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(self.operator.rmatvec(y), float).reshape(-1)


class CouplingOperator(Operator):
    """Its product with the term's columns adds to all the coupling rows."""

    weight = 0.0


class ImageOperator(Operator):
    """The M of `of=M`. The term's columns are x and then u; M x adds to u's rows, which E holds as -u = 0."""

    weight = 0.0


@dataclass(frozen=True, eq=False)
class SquaresOperator(Operator):
    """|F x - f|^2 / 2."""

    f: Any = None


def probe(size: int) -> np.ndarray:
    """A vector without structure, of mean 0 and variance 1, that is the same in every release of NumPy."""
    return np.random.RandomState(size % 2**31).standard_normal(size)


def _product(operator: Any, name: str, vector: np.ndarray, size: int, field: str) -> np.ndarray:
    try:
        found = np.asarray(getattr(operator, name)(vector.copy()))
    except (NotImplementedError, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{field}: the operator needs a working {name} ({type(error).__name__}: {error})") from error
    if found.dtype.kind == "c":
        raise InputError(f"{field} is a complex operator; give its real and imaginary parts as separate real rows")
    return arrays.vector(found.reshape(-1), size, f"{field}: the result of {name}")


def images(part: Partition) -> Iterator[tuple[ImageOperator, np.ndarray, np.ndarray]]:
    """Each operator in a term's `of`, with the columns that it acts on and the local rows that it adds to."""
    for term, columns, _ in part.terms:
        if isinstance(term, ImageOperator):
            rows, n = auxiliary(part.rows), term.operator.shape[1]
            paired = auxiliary(part.columns)[-rows.size :]
            first = np.searchsorted(paired, columns[n:][:1]).sum()  # a term's images were appended together
            yield term, columns[:n], rows[first : first + columns.size - n]
