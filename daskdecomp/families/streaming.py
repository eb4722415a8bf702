"""What the generators share: checking sizes, and cutting a family into batches of bounded memory."""

import numbers
from collections.abc import Iterator

import numpy as np

from daskdecomp.errors import InputError

_BATCH_BYTES = 36 * 2**20


def require_sizes(seed: int, **sizes: int) -> None:
    for name, value in {"seed": seed, **sizes}.items():
        least = int(name != "seed")
        if not isinstance(value, numbers.Integral) or value < least:
            raise InputError(f"{name} must be an integer of at least {least}, found {value!r}")


def batches(count: int, bytes_each: float, seed: int) -> Iterator[tuple[int, np.random.Generator]]:
    """The size and random generator of each batch. `bytes_each` is an item's weight in a partition."""
    size = max(min(int(_BATCH_BYTES / bytes_each), max(-(-count // 8), int(_BATCH_BYTES / 10 / bytes_each))), 1)
    for number, start in enumerate(range(0, count, size)):
        yield min(size, count - start), np.random.default_rng([seed, number + 1])
