"""Solving (delta M + rho A'A) u = delta M v + r, the smooth subproblem of an ADMM block.

M is the metric of the proximal term. It is the identity, except where a basis that diagonalises A'A is
known: there it can follow the block's Hessian at no cost, which makes a linearised step nearly exact.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from daskdecomp.errors import InputError
from daskdecomp.kernels.maps import Map, square_sums
from daskdecomp.linalg.shifted import Ordered, Shifted
from daskdecomp.model.operators import probe

Product = Callable[[np.ndarray], np.ndarray]

_EXACT, _RANK = 1e-11, 1e-13
_SMALL, _MODEST, _LARGEST_DENSE = 200, 1100, 3000
_METRIC_FLOOR, _METRIC_PROBES = 1e-7, 4
# Factors kept for different shifts: the first of these counts that memory allows. Fewer means factorising more often.
_KEPT_FACTORS = 6, 2
# A factor may have so many entries for each row, column and entry of A, before conjugate gradients alone are faster.
_FILL = 60
# The same where a copy's rows make A'A well conditioned, so that they need few steps.
_FILL_WITH_COPY = 10
# Below this share of A'A, a shift would leave only rounding errors in the factor.
_LEAST_SHIFT = 1e-10


class Gram:
    """Solves with A'A + shift I, by conjugate gradients unless a subclass knows better."""

    is_weighted = is_exact = False
    """Whether M follows the Hessian, and whether it equals it."""
    factorisations = 0

    def __init__(self, A: Map, accuracy: float) -> None:
        self.A, self._accuracy = A, accuracy
        self._diagonal = square_sums(A.matrix, 0) + A.copy**2

    def solve(self, r: np.ndarray, shift: float, guess: np.ndarray | None = None) -> np.ndarray:
        """The residual is cut by a fixed factor, so errors shrink as the guesses get better."""
        guess, shape = np.zeros(r.size) if guess is None else guess, (r.size, r.size)
        system = LinearOperator(shape, lambda x: self.A.gram(x) + shift * x, dtype=float)
        inverse = LinearOperator(shape, self._preconditioner(shift), dtype=float)
        rest, floor = r - system @ guess, 1e-15 * np.linalg.norm(r)
        return guess + cg(system, rest, rtol=self._accuracy, atol=floor, maxiter=2000, M=inverse)[0]

    def _preconditioner(self, shift: float) -> Product:
        return np.copy if self.A.patches else (lambda r: r / (self._diagonal + shift))

    def step(self, v: np.ndarray, r: np.ndarray, delta: float, rho: float) -> tuple[np.ndarray, float]:
        """u, and the square of its distance from v in the metric."""
        u = self.solve((delta * v + r) / rho, delta / rho, v)
        return u, float(np.sum((u - v) ** 2))

    def project(self, y: np.ndarray, ridge: float) -> np.ndarray:
        """y projected on the range of A. The small `ridge` admits dependent columns."""
        return self.A.forward(self.solve(self.A.backward(y), ridge))


class Offered(Gram):
    """By the operator's own `gram_solve(r, shift)`."""

    def solve(self, r: np.ndarray, shift: float, guess: np.ndarray | None = None) -> np.ndarray:
        patch = self.A.patches[0]
        found = patch.term.operator.gram_solve(r, (shift + self.A.copy**2) / patch.factor**2)
        return np.asarray(found, float).reshape(-1) / patch.factor**2


class Factored(Gram):
    """By sparse factors at shifts four times apart, each the preconditioner for the shifts near it."""

    def __init__(self, A: Map, accuracy: float, system: Shifted, kept: int) -> None:
        super().__init__(A, accuracy)
        self._system, self._kept = system, kept
        self._least = A.copy**2 or _LEAST_SHIFT * float(self._diagonal.mean())
        self._factors: dict[int, np.ndarray] = {}

    def _preconditioner(self, shift: float) -> Product:
        level = round(math.log(max((shift + self.A.copy**2) / self._least, 1), 4))
        if (L := self._factors.pop(level, None)) is None:
            if len(self._factors) == self._kept:
                del self._factors[next(iter(self._factors))]
            L, self.factorisations = self._system.factorise(self._least * 4.0**level), self.factorisations + 1
        self._factors[level] = L
        return functools.partial(self._system.solve, L)


class Wide(Gram):
    """By the eigenvectors of A A', for a matrix of few rows."""

    def __init__(self, A: Map) -> None:
        super().__init__(A, 0.0)
        self._values, self._vectors = np.linalg.eigh(_dense(A.matrix @ A.matrix.T))

    def solve(self, r: np.ndarray, shift: float, guess: np.ndarray | None = None) -> np.ndarray:
        matrix, shift = self.A.matrix, shift + self.A.copy**2
        return (r - (self._vectors @ ((matrix @ r) @ self._vectors / (self._values + shift))) @ matrix) / shift

    def project(self, y: np.ndarray, ridge: float) -> np.ndarray:
        if self.A.copy:
            return super().project(y, 0.0)
        return self._vectors @ np.where(self._values > _RANK * self._values.max(), y @ self._vectors, 0.0)


class Basis(NamedTuple):
    """x is `vector(coefficients(x))`, and r'x is the real part of sum(weight conj(moments(r)) coefficients(x))."""

    coefficients: Product
    moments: Product
    vector: Product
    weight: Any = 1.0


class Spectral(Gram):
    """In a basis where A'A is the diagonal `values` and M the diagonal `metric`."""

    def __init__(self, A: Map, basis: Basis, values: np.ndarray, metric: Any = 1.0, is_exact: bool = False) -> None:
        super().__init__(A, 0.0)
        self._basis, self._values, self._metric = basis, np.maximum(values, 0), metric
        self._norm, self.is_weighted = metric * basis.weight, isinstance(metric, np.ndarray)
        self.is_exact = is_exact
        self._recent: list[tuple[np.ndarray, np.ndarray]] = []

    def step(self, v: np.ndarray, r: np.ndarray, delta: float, rho: float) -> tuple[np.ndarray, float]:
        old = next((known for vector, known in self._recent if vector is v), None)
        old, stiffness = self._basis.coefficients(v) if old is None else old, rho * self._values
        change = (self._basis.moments(r) - stiffness * old) * (1 / (stiffness + delta * self._metric))
        u = self._basis.vector(new := old + change)
        self._recent = [(v, old), (u, new)]
        return u, float(np.vdot(change, self._norm * change).real)

    def project(self, y: np.ndarray, ridge: float) -> np.ndarray:
        inverse = 1 / np.where(self._values > _RANK * self._values.max(), self._values, np.inf)
        return self.A.forward(self._basis.vector(inverse * self._basis.moments(self.A.backward(y))))


def diagonal_of(A: Map) -> np.ndarray | None:
    """The diagonal of A'A, if it has no other entries."""
    x = probe(A.n)
    diagonal = A.gram(np.ones(A.n)) if A.patches else square_sums(A.matrix, 0) + A.copy**2
    if not (np.abs(A.gram(x) - diagonal * x) <= _EXACT * diagonal * (1 + np.abs(x))).all():
        return None
    return np.full(A.n, diagonal.mean()) if np.ptp(diagonal) <= _EXACT * diagonal.max() else diagonal


def mean_eigenvalue(product: Product, n: int) -> float:
    x = probe(n)
    return float(x @ product(x) / (x @ x))


def plan(A: Map, hessian: Product | None, accuracy: float, fits: Callable[[float], bool]) -> Gram:
    """The fastest way to solve with A'A that takes bytes that `fits` allows. M follows `hessian` where it can."""
    (m, n), patches = A.matrix.shape, A.patches
    alone = len(patches) == 1 and patches[0].term.operator.shape[1] == n and not abs(A.matrix).sum()
    if alone and hasattr(patches[0].term.operator, "gram_solve"):
        return _checked(Offered(A, accuracy))
    if n > _SMALL and (spectral := _find_spectrum(A, hessian)):
        return spectral
    full = isinstance(A.matrix, np.ndarray) and not patches
    if n <= (_LARGEST_DENSE if full and m >= n else _MODEST) and fits(64 * n * n):
        return _diagonalise(A, hessian if n <= _MODEST else None)
    if not patches and m <= (_LARGEST_DENSE if full else _MODEST) and fits(32 * m * m):
        return Wide(A)
    if not patches and not isinstance(A.matrix, np.ndarray):
        entries = (ordered := Ordered(A.matrix)).factor_entries
        most = (_FILL_WITH_COPY if A.copy else _FILL) * (m + n + A.matrix.nnz)
        for kept in _KEPT_FACTORS if entries <= most else ():
            if fits(ordered.pattern_bytes + 8 * kept * entries):
                return Factored(A, accuracy, Shifted(ordered), kept)
    return Gram(A, accuracy)


def _checked(gram: Offered) -> Gram:
    x, shift = probe(gram.A.n), mean_eigenvalue(gram.A.gram, gram.A.n)
    found = gram.solve(gram.A.gram(x) + shift * x, shift)
    if found.shape != x.shape or not np.linalg.norm(found - x) <= 1e-5 * np.linalg.norm(x):
        raise InputError("the operator's gram_solve(r, shift) does not return the x with A'A x + shift x = r")
    return gram


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def _columns(product: Product, n: int) -> np.ndarray:
    return np.array([product(unit) for unit in np.eye(n)])


def _diagonalise(A: Map, hessian: Product | None) -> Spectral:
    G = _columns(A.gram, A.n) if A.patches else _dense(A.matrix.T @ A.matrix) + A.copy**2 * np.eye(A.n)
    H = None if hessian is None else _columns(hessian, A.n)
    if H is None or not H.trace() > 0:
        values, V = np.linalg.eigh(G)
        return Spectral(A, Basis(V.T.dot, V.T.dot, V.dot), values)
    balance = H.trace() / G.trace()
    M = H + np.diag(_METRIC_FLOOR * (H.diagonal() + 1e-3 * H.diagonal().mean()))
    both = M + balance * G
    values, V = scipy.linalg.eigh(G, both)
    metric = np.maximum(np.einsum("ij,ij->j", V, M @ V), 1e-14)
    return Spectral(A, Basis((V.T @ both).dot, V.T.dot, V.dot), values, metric, is_exact=True)


def _find_spectrum(A: Map, hessian: Product | None) -> Spectral | None:
    """Test whether a Fourier or cosine transform diagonalises A'A, as it does differences and wavelets."""
    x = probe(A.n)
    image = A.gram(x)
    for basis in _transforms(A):
        own = basis.coefficients(x)
        values = basis.moments(A.gram(basis.vector(np.ones_like(own)))).real
        if np.linalg.norm(basis.vector(values * own) - image) <= _EXACT * np.linalg.norm(image):
            return Spectral(A, basis, values, *(() if hessian is None else _fit_metric(basis, hessian, x)))
    return None


def _transforms(A: Map) -> Iterator[Basis]:
    """On the shapes that PyLops operators declare, and on a square, a line and a cube."""
    shapes = [tuple(getattr(patch.term.operator, "dims", ())) for patch in A.patches]
    shapes += [(round(A.n ** (1 / axes)),) * axes for axes in (2, 1, 3)]
    for shape in dict.fromkeys(shape for shape in shapes if shape and math.prod(shape) == A.n):
        yield _fourier(shape)
        yield _cosine(shape)


def _fourier(shape: tuple[int, ...]) -> Basis:
    def forward(x: np.ndarray) -> np.ndarray:
        return scipy.fft.rfftn(x.reshape(shape), norm="ortho")

    frequencies = np.arange(shape[-1] // 2 + 1)
    mirrored = np.where(2 * frequencies % shape[-1] == 0, 1.0, 2.0)
    return Basis(forward, forward, lambda a: scipy.fft.irfftn(a, shape, norm="ortho").reshape(-1), mirrored)


def _cosine(shape: tuple[int, ...]) -> Basis:
    def forward(x: np.ndarray) -> np.ndarray:
        return scipy.fft.dctn(x.reshape(shape), norm="ortho")

    return Basis(forward, forward, lambda a: scipy.fft.idctn(a, norm="ortho").reshape(-1))


def _fit_metric(basis: Basis, hessian: Product, x: np.ndarray) -> tuple[Any, bool]:
    """The norms of the Hessian's rows in the basis, from probes of magnitude 1; and whether it is diagonal there."""
    squares = []
    for k in range(_METRIC_PROBES):
        own = basis.coefficients(np.roll(x, k)[:: (-1) ** k] * np.roll(x, -k - 1))
        squares.append(np.abs(basis.moments(hessian(basis.vector(own / np.abs(own))))) ** 2)
        if exact := k > 0 and np.allclose(squares[0], squares[k], rtol=0, atol=_EXACT * squares[0].max()):
            break
    metric = np.sqrt(np.mean(squares, axis=0))
    return (metric + _METRIC_FLOOR * metric.max(), exact) if metric.max() > 0 else (1.0, False)
