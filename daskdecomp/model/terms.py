"""The terms that objectives are sums of. They are checked when their Block joins a problem."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar

import numpy as np

from daskdecomp.errors import InputError


class Term:
    """A convex function of a block's variables. Terms add with `+`."""

    @property
    def parts(self) -> tuple["Term", ...]:
        return (self,)

    def __add__(self, other: "Term") -> "Term":
        return Sum(self.parts + other.parts) if isinstance(other, Term) else NotImplemented

    def __radd__(self, other: int) -> "Term":
        return self if isinstance(other, int) and other == 0 else NotImplemented


@dataclass(frozen=True, eq=False)
class Sum(Term):
    terms: tuple[Term, ...]

    @property
    def parts(self) -> tuple[Term, ...]:
        return self.terms


@dataclass(frozen=True, eq=False)
class Linear(Term):
    """c'x."""

    c: Any


@dataclass(frozen=True, eq=False)
class Quadratic(Term):
    """x'Qx/2 for a positive semidefinite Q, dense or sparse. A scalar or 1-D Q is a diagonal."""

    Q: Any


@dataclass(frozen=True, eq=False)
class Elementwise(Term):
    """A weighted sum of one function of each entry of x, or of Mx with `of=M`.

    A subclass lists its parameters as fields and is stored under its class name. Inside a problem
    every parameter is a vector, and the methods below work entry by entry.
    """

    weight: Any = 1.0
    _: KW_ONLY
    of: Any = None

    kinds: ClassVar[dict[str, type["Elementwise"]]] = {}

    def __init_subclass__(cls) -> None:
        Elementwise.kinds[cls.__name__] = cls

    @property
    def parameters(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.name != "of"}

    def check(self) -> None:
        """Refuse parameters that make the term non-convex."""
        self._require("weight", self.weight >= 0, "0")

    def _require(self, name: str, holds: np.ndarray, least: str) -> None:
        if not holds.all():
            i = holds.argmin()
            found = f"{type(self).__name__}: {name}[{i}] is {getattr(self, name)[i]:g}"
            raise InputError(f"{found}, which is not convex; it must be at least {least}")

    def floor(self) -> Any:
        """The lower end of the domain."""
        return -np.inf

    def value(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def gradient(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def curvature(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class L1(Elementwise):
    """sum w |x - center|."""

    center: Any = 0.0

    def value(self, x: np.ndarray) -> np.ndarray:
        return self.weight * np.abs(x - self.center)


@dataclass(frozen=True, eq=False)
class NegLog(Elementwise):
    """-sum w log(x + shift), on x > -shift."""

    shift: Any = 0.0

    def floor(self) -> Any:
        return np.where(self.weight > 0, -self.shift, -np.inf)

    def value(self, x: np.ndarray) -> np.ndarray:
        return -self.weight * np.log(x + self.shift)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return -self.weight / (x + self.shift)

    def curvature(self, x: np.ndarray) -> np.ndarray:
        return self.weight / (x + self.shift) ** 2


@dataclass(frozen=True, eq=False)
class Entropy(Elementwise):
    """sum w x log x, on x >= 0."""

    def floor(self) -> Any:
        return 0.0

    def value(self, x: np.ndarray) -> np.ndarray:
        from scipy.special import xlogy

        return self.weight * xlogy(x, x)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.weight * (np.log(x) + 1)

    def curvature(self, x: np.ndarray) -> np.ndarray:
        return self.weight / x


@dataclass(frozen=True, eq=False)
class Exp(Elementwise):
    """sum w exp(rate x)."""

    rate: Any = 1.0

    def value(self, x: np.ndarray) -> np.ndarray:
        return self.weight * np.exp(self.rate * x)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.rate * self.value(x)

    def curvature(self, x: np.ndarray) -> np.ndarray:
        return self.rate**2 * self.value(x)


@dataclass(frozen=True, eq=False)
class Power(Elementwise):
    """sum w x^exponent, on x >= 0, with exponent >= 1."""

    exponent: Any = 2.0

    def check(self) -> None:
        super().check()
        self._require("exponent", self.exponent >= 1, "1")

    def floor(self) -> Any:
        return 0.0

    def value(self, x: np.ndarray) -> np.ndarray:
        return self.weight * x**self.exponent

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.weight * self.exponent * x ** (self.exponent - 1)

    def curvature(self, x: np.ndarray) -> np.ndarray:
        p = self.exponent
        return self.weight * p * (p - 1) * x ** np.where(p == 1, 0, p - 2)


@dataclass(frozen=True, eq=False)
class GroupL2(Term):
    """sum w |x_g|, the Euclidean norms of groups of consecutive entries of x, or of Mx with `of=M`.

    Parameters
    ----------
    weight
        A scalar, or one weight for each group.
    size
        The entries in a group: one number, or one for each group.
    """

    weight: Any
    size: Any
    _: KW_ONLY
    of: Any = None

    @property
    def parameters(self) -> dict[str, Any]:
        return {"weight": self.weight, "size": self.size}

    def norms(self, x: np.ndarray) -> np.ndarray:
        """Each group's norm. Inside a problem `weight` and `size` are vectors, which this and `value` need."""
        if self.size.min() == self.size.max():
            groups = x.reshape(self.size.size, -1)
            return np.sqrt(np.einsum("ij,ij->i", groups, groups))
        return np.sqrt(np.add.reduceat(x * x, np.cumsum(self.size) - self.size))

    def value(self, x: np.ndarray) -> np.ndarray:
        return self.weight * self.norms(x)


@dataclass(frozen=True, eq=False)
class LeastSquares(Term):
    """|Fx - f|^2 / 2.

    Parameters
    ----------
    F
        A dense or sparse matrix, a memory-mapped, Dask or Zarr array, or a SciPy or PyLops operator. A large
        matrix is read and kept in chunks of rows, and each gradient is one pass over them.
    f
        A scalar or a vector.
    """

    F: Any
    f: Any = 0.0


@dataclass(frozen=True, eq=False)
class Smooth(Term):
    """Your own convex, differentiable function of a block's variables.

    Parameters
    ----------
    value, gradient
        `value(x)` returns a number and `gradient(x)` a vector. Both are called only within the bounds.
    hessian
        `hessian(x)` returns a dense or sparse matrix, or a vector for a diagonal.
    """

    value: Callable[[np.ndarray], Any]
    gradient: Callable[[np.ndarray], Any]
    hessian: Callable[[np.ndarray], Any] | None = None


@dataclass(frozen=True, eq=False)
class Proximal(Term):
    """Your own convex function of a block's variables, given by its proximal map.

    Parameters
    ----------
    value
        `value(x)` returns a number, infinite outside the domain.
    prox
        `prox(v, step)` returns the x that minimises `value(x) + |x - v|^2 / (2 step)`.
    """

    value: Callable[[np.ndarray], Any]
    prox: Callable[[np.ndarray, float], Any]
