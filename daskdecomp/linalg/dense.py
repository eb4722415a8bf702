"""The Cholesky factorisation of a dense panel, which replaces the pivots that rounding has left no trace of."""

import numpy as np

from daskdecomp.jit import at, exact_inline_kernel, inline_kernel, kernel
from daskdecomp.linalg.tiles import COLUMNS, PADDING, subtract_earlier

# A pivot below this share of the terms that made it is rounding error, as in a dependent row.
_LOST = 1e-15
_REPLACEMENT = 1e-8
# Each diagonal entry grows by this share, which outweighs rounding: a singular matrix stays definite.
LIFT = 1e-15


@inline_kernel
def cholesky(panel: np.ndarray, ld: int, height: int, k: int, magnitude: np.ndarray) -> None:
    """Factorise the top k x k of a height x k panel in place, and solve for the rows below it."""
    if k > COLUMNS and ld >= PADDING:  # the next column is then a tile's padding
        _by_tiles(panel, np.int64(ld), np.int64(height), np.int64(k), magnitude)
        return
    for j in range(k):
        column, c = at(panel, j * ld), 0
        while c < j:
            earlier, i = at(panel, c * ld), j
            factor = earlier[j]
            while i < height:
                column[i] -= factor * earlier[i]
                i += 1
            c += 1
        column[j], i = _pivot(column[j], magnitude[j]), j + 1
        factor = _inverse(column[j])
        while i < height:
            column[i] *= factor
            i += 1


@inline_kernel
def _pivot(value: float, magnitude: float) -> float:
    return np.sqrt(value if value > _LOST * magnitude else max(_REPLACEMENT * magnitude, 1e-150))


@exact_inline_kernel
def _inverse(value: float) -> float:
    """With free reordering, the compiler would turn each product with this into a division."""
    return 1 / value


@kernel
def _by_tiles(panel: np.ndarray, ld: int, height: int, k: int, magnitude: np.ndarray) -> None:
    for first in range(0, k, COLUMNS):
        last = min(first + COLUMNS, k)
        if first:
            subtract_earlier(panel, ld, first, height, first, last)
        for j in range(first, last):
            column = at(panel, j * ld + j)
            for c in range(first, j):
                earlier, factor = at(panel, c * ld + j), panel[c * ld + j]
                for i in range(height - j):
                    column[i] -= factor * earlier[i]
            pivot = _pivot(column[0], magnitude[j])
            factor = _inverse(pivot)
            for i in range(height - j):
                column[i] *= factor
            column[0] = pivot
