"""Vectors of three numbers, which kernels hold in registers."""

import numpy as np

from daskdecomp.jit import exact_inline_kernel

Triple = tuple[float, float, float]


@exact_inline_kernel
def triple(vector: np.ndarray, k: int) -> Triple:
    return vector[3 * k], vector[3 * k + 1], vector[3 * k + 2]


@exact_inline_kernel
def put(vector: np.ndarray, k: int, a: Triple) -> None:
    vector[3 * k], vector[3 * k + 1], vector[3 * k + 2] = a


@exact_inline_kernel
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@exact_inline_kernel
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@exact_inline_kernel
def times(factor: float, a: Triple) -> Triple:
    return factor * a[0], factor * a[1], factor * a[2]


@exact_inline_kernel
def plus(a: Triple, factor: float, b: Triple) -> Triple:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@exact_inline_kernel
def dots(rows: tuple, a: Triple) -> Triple:
    return dot(rows[0], a), dot(rows[1], a), dot(rows[2], a)


@exact_inline_kernel
def combine(columns: tuple, a: Triple) -> Triple:
    return plus(plus(times(a[0], columns[0]), a[1], columns[1]), a[2], columns[2])


@exact_inline_kernel
def inverse(rows: tuple) -> tuple:
    """The columns of the inverse."""
    first = cross(rows[1], rows[2])
    factor = 1 / dot(rows[0], first)
    return times(factor, first), times(factor, cross(rows[2], rows[0])), times(factor, cross(rows[0], rows[1]))


@exact_inline_kernel
def third_of_log(value: float, gradient: Triple, bent: tuple, a: Triple, b: Triple) -> Triple:
    """The third derivative of -log f along a and b. `bent` is f''a, f''b and f'''[a, b]."""
    along_a, along_b = dot(gradient, a) / value, dot(gradient, b) / value
    own = times(dot(bent[0], b) / value - 2 * along_a * along_b, gradient)
    return times(1 / value, plus(own, 1.0, combine(bent, (along_b, along_a, -1.0))))
