"""How far the entries of cones must move to lie in them, as docs/cones.md defines it."""

from dataclasses import replace

import numpy as np

from daskdecomp.model.cones import EXPONENTIAL, POWER, SECOND_ORDER, Cones
from daskdecomp.model.partition import Partition


def other_rows(part: Partition, y: np.ndarray) -> tuple[Partition, np.ndarray]:
    """The partition and its duals as if the cones' rows had no bounds."""
    if part.cones is None:
        return part, y
    in_cone = np.bincount(part.cones.rows, minlength=part.p) > 0
    return replace(part, row_lower=np.where(in_cone, -np.inf, part.row_lower)), np.where(in_cone, 0.0, y)


def moves(cones: Cones, entries: np.ndarray, weights: np.ndarray) -> np.ndarray:
    kind, weights, found = np.repeat(cones.kind, cones.size), np.maximum(weights, 1e-300), np.zeros(entries.size)
    own = kind == SECOND_ORDER
    found[own] = _second_order(entries[own], weights[own], cones.size[cones.kind == SECOND_ORDER])
    for code, options in ((EXPONENTIAL, _exponential), (POWER, _power)):
        own = kind == code
        points, scales = entries[own].reshape(-1, 3), weights[own].reshape(-1, 3)
        best, least = np.full(points.shape, np.inf), np.full(len(points), np.inf)
        for option in options(*points.T, cones.alpha[cones.kind == code]):
            move = np.column_stack(option) - points
            cost = np.max(np.abs(move) / scales, axis=1, initial=0.0)
            better = cost < least
            best[better], least[better] = move[better], cost[better]
        found[own] = best.ravel()
    return found


def dual_moves(cones: Cones, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each dual cone is the image of its cone under a linear map."""
    u, p = cones.starts[cones.kind == EXPONENTIAL], cones.starts[cones.kind == POWER]
    unit = np.ones(y.size)
    unit[p], unit[p + 1] = cones.alpha[cones.kind == POWER], 1 - cones.alpha[cones.kind == POWER]
    entries, weights = y / unit, weights / unit
    entries[u], entries[u + 1], weights[u], weights[u + 1] = y[u] - y[u + 1], -y[u], weights[u + 1], weights[u]
    found = unit * moves(cones, entries, weights)
    found[u], found[u + 1] = -found[u + 1], -found[u + 1] - found[u]
    return found


def _second_order(entries: np.ndarray, weights: np.ndarray, size: np.ndarray) -> np.ndarray:
    owner = np.repeat(np.arange(size.size), size)
    head = np.diff(owner, prepend=-1) > 0
    norm, heaviest = np.sqrt(np.bincount(owner[~head], entries[~head] ** 2, size.size)), np.zeros(size.size)
    np.maximum.at(heaviest, owner[~head], weights[~head])
    t = entries[head]
    radius = np.maximum(t + np.maximum(norm - t, 0) * (weights[head] / (weights[head] + heaviest)), 0)
    found = entries * np.where(norm > radius, (radius - norm) / norm, 0.0)[owner]
    found[head] = radius - t
    return found


def _exponential(a: np.ndarray, b: np.ndarray, c: np.ndarray, _: np.ndarray) -> list[tuple]:
    return [
        (np.minimum(a, 0), np.zeros(b.size), np.maximum(c, 0)),
        (np.where(b > 0, np.minimum(a, b * np.log(c / b)), np.nan), b, c),
        (a, b, np.where(b > 0, np.maximum(c, b * np.exp(a / b)), np.nan)),
    ]


def _power(a: np.ndarray, b: np.ndarray, c: np.ndarray, alpha: np.ndarray) -> list[tuple]:
    a, b = np.maximum(a, 0), np.maximum(b, 0)
    first, second = a**alpha, b ** (1 - alpha)
    return [
        (a, b, np.sign(c) * np.minimum(np.abs(c), first * second)),
        (np.maximum(a, (np.abs(c) / second) ** (1 / alpha)), b, c),
        (a, np.maximum(b, (np.abs(c) / first) ** (1 / (1 - alpha))), c),
    ]
