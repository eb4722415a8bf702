"""The nonzero pattern of a problem's first blocks, in block order and at the resolution of a picture."""

from typing import Any, NamedTuple

import numpy as np

from daskdecomp.model.catalog import Catalog
from daskdecomp.model.pieces import label_pieces

# More blocks than this would be a thin diagonal line, which shows nothing of a block.
_BLOCKS, _PARTITIONS = 40, 16
_PIXELS = 320
# Blocks of a few variables say little of the coupling rows, so more of them are drawn.
_LEAST_COLUMNS = 200


class Pattern(NamedTuple):
    """Images of the four parts of the matrix, and the sizes that they stand for."""

    root: np.ndarray
    A: np.ndarray
    T: np.ndarray
    E: np.ndarray
    coupling: int
    shared: int
    rows: int
    columns: int
    blocks: int


def shares(border: int, inner: int) -> tuple[float, float]:
    """How an axis is divided. A border of a few rows or columns is widened to be seen."""
    share = float(np.clip(border / (border + inner), 0.06, 0.4)) if border and inner else float(border > 0)
    return share, 1 - share


def sample(catalog: Catalog) -> Pattern:
    chosen, blocks, rows, columns = [], 0, 0, 0
    for entry in [entry for entry in catalog.entries if entry.summary.n][:_PARTITIONS]:
        if blocks >= _BLOCKS and columns >= _LEAST_COLUMNS:
            break
        count, column_piece, row_piece = label_pieces(entry.load())
        enough = np.searchsorted(np.cumsum(np.bincount(column_piece)), _LEAST_COLUMNS - columns) + 1
        count = min(count, max(_BLOCKS - blocks, int(enough)))
        column_places, row_places = _places(column_piece, count, columns), _places(row_piece, count, rows)
        chosen.append((entry, row_places, column_places))
        blocks, rows, columns = blocks + count, rows + (row_places >= 0).sum(), columns + (column_places >= 0).sum()

    root = catalog.root
    heights, widths = zip((root.p, rows), shares(root.p, rows), strict=True), shares(root.n, columns)
    canvases = [_Canvas(m, n, h, w) for m, h in heights for n, w in zip((root.n, columns), widths, strict=True)]
    canvases[0].mark(root.E, np.arange(root.p), np.arange(root.n))
    for entry, row_places, column_places in chosen:
        part = entry.load()
        canvases[1].mark(part.A, part.coupling_rows, column_places)
        canvases[2].mark(part.T, row_places, part.shared_columns)
        canvases[3].mark(part.E, row_places, column_places)
    corner, A, T, E = (canvas.image for canvas in canvases)
    return Pattern(corner, A, T, E, root.p, root.n, int(rows), int(columns), blocks)


def _places(piece: np.ndarray, count: int, start: int) -> np.ndarray:
    """Where each row or column goes when the first `count` pieces are put in order; -1 for the others."""
    places = np.argsort(np.argsort(piece, kind="stable"))
    return np.where(piece < count, start + places, -1)


class _Canvas:
    def __init__(self, rows: int, columns: int, height: float, width: float) -> None:
        self.size = rows, columns
        self.image = np.zeros((min(rows, int(_PIXELS * height)), min(columns, int(_PIXELS * width))), bool)

    def mark(self, matrix: Any, rows: np.ndarray, columns: np.ndarray) -> None:
        if matrix is None or not self.image.size or not rows.size:
            return
        drawn = np.flatnonzero(columns >= 0)
        i, j = matrix[:, drawn].nonzero()
        i, j = rows[i].astype(np.int64), columns[drawn[j]].astype(np.int64)
        (height, width), kept = self.image.shape, i >= 0
        self.image[i[kept] * height // self.size[0], j[kept] * width // self.size[1]] = True
