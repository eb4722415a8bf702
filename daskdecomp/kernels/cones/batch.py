"""Cones of one kind, side by side in a vector."""

from typing import NamedTuple

import numpy as np


class Batch(NamedTuple):
    starts: np.ndarray
    """Where each cone begins, and where the last one ends."""
    alpha: np.ndarray


def least_change(p: np.ndarray, weights: np.ndarray, candidates: list[tuple]) -> np.ndarray:
    """For each column of p, the move to the candidate whose largest change over its weight is least."""
    moves = np.array(candidates) - p
    costs = (np.abs(moves) / np.maximum(weights, 1e-300)).max(axis=1)
    best = np.where(np.isnan(costs), np.inf, costs).argmin(axis=0)
    return np.take_along_axis(moves, best[None, None], axis=0)[0]
