"""What tasks contribute to a round, and how two contributions merge."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _add(a: Any, b: Any) -> Any:
    return a + b


def _union(a: dict, b: dict) -> dict:
    return a | b


class Totals:
    """Named sums, extremes and collections. One task fills one, over all of its partitions."""

    def __init__(self) -> None:
        self._values: dict[str, Any] = {}
        self._rules: dict[str, Callable[[Any, Any], Any]] = {}
        self._accumulators: set[str] = set()
        self.failure: BaseException | None = None
        """What stopped a task. It is a result, so that the round ends only when every task has."""

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def get(self, name: str, default: Any = None) -> Any:
        return self._values.get(name, default)

    def _fold(self, name: str, value: Any, rule: Callable[[Any, Any], Any]) -> None:
        self._values[name] = rule(self._values[name], value) if name in self._values else value
        self._rules[name] = rule

    def add(self, name: str, value: Any) -> None:
        self._fold(name, value, _add)

    def max(self, name: str, value: Any) -> None:
        self._fold(name, value, np.maximum)

    def min(self, name: str, value: Any) -> None:
        self._fold(name, value, np.minimum)

    def collect(self, name: str, key: Any, value: Any) -> None:
        """Put `value` into the dictionary `name`. This reaches the client whole, so keep it small."""
        self._rules[name] = _union
        self._values.setdefault(name, {})[key] = value

    def array(self, name: str, shape: int | tuple[int, ...], rule: Callable[[Any, Any], Any] = _add) -> np.ndarray:
        """The task's accumulator, zero at first, to update in place."""
        if name not in self._values:
            self._values[name], self._rules[name] = np.zeros(shape), rule
            self._accumulators.add(name)
        return self._values[name]

    def absorb(self, other: "Totals") -> None:
        """Merge `other` in, leaving it unchanged. Sums go in place into this one's own accumulators."""
        self.failure = self.failure or other.failure
        for name, value in other._values.items():
            rule, shared = other._rules[name], name in self._values
            if name in self._accumulators and rule is _add and self._values[name].flags.writeable:
                self._values[name] += value
                continue
            self._fold(name, value, rule)
            if shared and name in other._accumulators:
                self._accumulators.add(name)

    def __sizeof__(self) -> int:
        return 200 + sum(getattr(value, "nbytes", 50) for value in self._values.values())


def merge(*contributions: Totals) -> Totals:
    """A new total. The contributions are unchanged, so Dask may do this twice."""
    return merge_into(Totals(), *contributions)


def merge_into(first: Totals, *others: Totals) -> Totals:
    for other in others:
        first.absorb(other)
    return first
