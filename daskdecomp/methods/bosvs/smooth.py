"""The part f of a block's objective that is linearised: quadratics, least squares and Smooth terms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from daskdecomp.engine.rounds import Engine
from daskdecomp.engine.totals import Totals
from daskdecomp.engine.workspace import Part
from daskdecomp.errors import InputError
from daskdecomp.kernels import objective
from daskdecomp.kernels.maps import as_index, square_sums
from daskdecomp.kernels.products import add_squares, multiply
from daskdecomp.methods.measure import sum_row_chunks
from daskdecomp.model.block import place_name
from daskdecomp.model.operators import SquaresOperator
from daskdecomp.model.partition import Placed
from daskdecomp.model.squares import Chunked
from daskdecomp.model.terms import Smooth


class Sample(NamedTuple):
    """f at x: the gradient of its quadratic part, and the value and gradient of its Smooth terms."""

    x: np.ndarray
    affine: np.ndarray
    value: float = 0.0
    curved: Any = None

    @property
    def gradient(self) -> np.ndarray:
        return self.affine if self.curved is None else self.affine + self.curved


class SmoothPart:
    """x'Qx/2 + |F x - f|^2 / 2 + terms. `evaluations` counts the gradients taken.

    `engine` runs the passes over a large F. Only the client has one.
    """

    def __init__(self, engine: Engine | None, Q: Any, F: Any, f: np.ndarray, terms: Sequence[Placed]) -> None:
        self._engine, self._Q, self._F, self._f = engine, Q, F, f
        self._operators = [(t.term, as_index(t.columns)) for t in terms if isinstance(t.term, SquaresOperator)]
        self._chunked = {t.block: t.columns for t in terms if isinstance(t.term, Chunked)}
        self._functions = [t for t in terms if isinstance(t.term, Smooth)]
        self.evaluations = 0

    @property
    def is_quadratic(self) -> bool:
        return not self._functions

    @property
    def streams(self) -> bool:
        """Whether a gradient is a pass over stored rows."""
        return bool(self._chunked)

    def at(self, x: np.ndarray) -> Sample:
        self.evaluations += 1
        return self._sample(x, self._affine(x, 1.0))

    def start_at(self, x: np.ndarray) -> Sample:
        sample = self.at(x)
        if not np.isfinite(sample.value):
            place = place_name(self._functions[0].block)
            raise InputError(f"{place}: Smooth is not finite at the starting point; give bounds within its domain")
        return sample

    def between(self, a: Sample, b: Sample, share: float) -> Sample:
        """f at a + share (b - a), without a product: the quadratic part's gradient is affine."""
        if share == 1 or a is b:
            return b
        x = a.x + share * (b.x - a.x)
        if self._functions:  # rounding must not leave the bounds
            x = np.clip(x, np.minimum(a.x, b.x), np.maximum(a.x, b.x))
        return self._sample(x, a.affine + share * (b.affine - a.affine))

    def excess(self, a: Sample, b: Sample) -> tuple[float, float]:
        """Twice what f(b) exceeds f's tangent at a by, and the change of slope from a to b.

        They are equal for a quadratic, whose values are left out since their difference is mostly rounding.
        """
        step = b.x - a.x
        bend = float(step @ (b.affine - a.affine))
        if not self._functions:
            return bend, bend
        turn, rise = float(step @ (b.curved - a.curved)), b.value - a.value - float(step @ a.curved)
        if not np.isfinite(turn + rise):
            return np.inf, np.inf
        noisy = abs(rise) < 1e-11 * (abs(a.value) + abs(b.value))
        return bend + (turn if noisy else 2 * min(rise, turn)), bend + turn

    def hessian(self, x: np.ndarray) -> np.ndarray:
        """The product of the quadratic part's Hessian with x."""
        return self._affine(x, 0.0)

    def hessian_diagonal(self) -> np.ndarray | None:
        """None unless f is a quadratic with known entries."""
        if self._operators or self._functions:
            return None
        diagonal = square_sums(self._F, 0) + (0 if self._Q is None else self._Q.diagonal())
        if self._chunked:
            assert self._engine is not None
            totals = self._engine.round("size-columns", _column_squares, list(self._chunked))
            for block, columns in self._chunked.items():
                diagonal[columns] += totals[f"squares {block}"]
        return diagonal

    def _affine(self, x: np.ndarray, data: float) -> np.ndarray:
        """The quadratic part's gradient, with each f times `data`. Stored rows keep their own f."""
        gradient = np.zeros(x.size) if self._Q is None else multiply(self._Q, x)
        if self._f.size:
            add_squares(self._F, data * self._f, x, gradient)
        for term, columns in self._operators:
            image = term.forward(x[columns])
            gradient[columns] += term.backward(image - term.f if data else image)
        if self._chunked:
            assert self._engine is not None
            slopes = sum_row_chunks(self._engine, {block: x[columns] for block, columns in self._chunked.items()})
            for block, columns in self._chunked.items():
                gradient[columns] += slopes[block].gradient
        return gradient

    def _sample(self, x: np.ndarray, affine: np.ndarray) -> Sample:
        if not self._functions:
            return Sample(x, affine)
        value, curved = 0.0, np.zeros(x.size)
        for placed in self._functions:
            value += float(np.sum(placed.term.value(x[placed.columns])))
            curved[placed.columns] += objective.term_gradient(placed, x) if np.isfinite(value) else np.nan
        return Sample(x, affine, value, curved)


def _column_squares(part: Part, totals: Totals, blocks: list[int]) -> None:
    for term, _, block in part.data.terms if "RowChunk" in part.entry.summary.traits else ():
        if block in blocks:
            totals.add(f"squares {block}", square_sums(term.F, 0))
