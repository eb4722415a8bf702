"""The block system when the Hessian is diagonal and no variable is in two local rows: closed forms."""

from dataclasses import dataclass

import numpy as np

from daskdecomp.jit import at, inline_kernel, kernel
from daskdecomp.linalg.schur import Collector, Target, add_columns, add_outer, collecting, next_vector
from daskdecomp.model.partition import Partition, zeros

_SHORT = 16


@dataclass(frozen=True)
class SingleRow:
    """Its factor is the inverse of each row's pivot. See `daskdecomp.kernels.systems.BlockSystem`."""

    border: np.ndarray
    offset: int
    exposed: bool
    operations: float
    in_runs: bool
    """Whether each row is on consecutive columns."""
    work_bytes: int = 0
    exact_in_x = True

    @property
    def costs(self) -> tuple[float, float]:
        return self.operations, 0.0

    def factorise(self, part: Partition, d: np.ndarray, row_diagonal: np.ndarray, target: Target | None) -> np.ndarray:
        E, A, inverse = part.E, part.A, np.empty(part.p)
        _pivots(E.indptr, E.indices, E.data, d, row_diagonal, inverse)
        if target is None or self.border.size == 0:
            return inverse
        magnitude, width = np.zeros(self.border.size), self.border.size
        with collecting(target, self.border) as out:
            if isinstance(A, np.ndarray):
                alone = d.copy()
                alone[E.indices] = 0
                _add_dense(out, A.T.reshape(-1), E.indptr, E.indices, E.data, d, alone, row_diagonal, np.empty(width))
            else:
                add_columns(out, A.indptr, A.indices, A.data, self.offset, d, magnitude)
                T = zeros(type(E), part.p, 0) if part.T is None else part.T
                matrices = (E.indptr, E.indices, E.data), (A.indptr, A.indices, A.data), (T.indptr, T.indices, T.data)
                room = width + _SHORT
                work = np.zeros(width), np.zeros(width, np.uint8), np.empty(room, np.int32), np.empty(room)
                _subtract_rows(out, *matrices, self.offset, d, inverse, *work)
        target.magnitude[self.border] += magnitude
        return inverse

    def solve(self, part: Partition, factor: np.ndarray, d: np.ndarray, rx: np.ndarray, ry: np.ndarray) -> None:
        (_solve_runs if self.in_runs else _solve)(part.E.indptr, part.E.indices, part.E.data, d, factor, rx, ry)


@kernel
def _pivots(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, d: np.ndarray, diagonal: np.ndarray, inverse: np.ndarray
) -> None:
    for i in range(inverse.size):
        pivot, k, end = diagonal[i], np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        while k < end:
            pivot += data[k] * data[k] * d[np.uint32(indices[k])]
            k += np.uint64(1)
        inverse[i] = 1 / pivot


@kernel
def _solve(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    d: np.ndarray,
    inverse: np.ndarray,
    dx: np.ndarray,
    dy: np.ndarray,
) -> None:
    for i in range(dx.size):
        dx[i] *= d[i]
    for i in range(dy.size):
        rest, k, end = dy[i], np.uint64(indptr[i]), np.uint64(indptr[i + 1])
        while k < end:
            rest -= data[k] * dx[np.uint32(indices[k])]
            k += np.uint64(1)
        dy[i] = value = rest * inverse[i]
        k = np.uint64(indptr[i])
        while k < end:
            j = np.uint32(indices[k])
            dx[j] += d[j] * data[k] * value
            k += np.uint64(1)


@kernel
def _solve_runs(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    d: np.ndarray,
    inverse: np.ndarray,
    dx: np.ndarray,
    dy: np.ndarray,
) -> None:
    """The same when each row is on consecutive columns, which vectorises."""
    for j in range(dx.size):
        dx[j] *= d[j]
    for i in range(dy.size):
        start, count = at(indptr, i)[0], at(indptr, i)[1] - at(indptr, i)[0]
        first = at(indices, start)[0] if count else 0
        row, x, rest = at(data, start), at(dx, first), dy[i]
        for k in range(count):
            rest -= row[k] * x[k]
        dy[i] = rest * inverse[i]
    for i in range(dy.size):
        start, count = at(indptr, i)[0], at(indptr, i)[1] - at(indptr, i)[0]
        first = at(indices, start)[0] if count else 0
        row, x, weights, value = at(data, start), at(dx, first), at(d, first), dy[i]
        for k in range(count):
            x[k] += weights[k] * row[k] * value


@kernel
def _subtract_rows(
    out: Collector,
    E: tuple,
    A: tuple,
    T: tuple,
    offset: int,
    d: np.ndarray,
    inverse: np.ndarray,
    sums: np.ndarray,
    listed: np.ndarray,
    nodes: np.ndarray,
    vector: np.ndarray,
) -> None:
    """For each row e, subtract g g' / pivot, where g stacks its row of T and A diag(d) e."""
    starts, rows, entries, weights = at(A[0], 0), at(A[1], 0), at(A[2], 0), at(d, 0)
    total, seen, found = at(sums, 0), at(listed, 0), at(nodes, 0)
    for i in range(inverse.size):
        count = np.int64(0)
        if out.indptr.size == 0 and _subtract_short(out, E, A, T, offset, weights, i, inverse[i], found, at(vector, 0)):
            continue
        for k in range(T[0][i], T[0][i + 1]):
            found[count], total[T[1][k]] = T[1][k], T[2][k]
            count += 1
        for k in range(E[0][i], E[0][i + 1]):
            j = at(E[1], 0)[k]
            scale, q = weights[j] * at(E[2], 0)[k], starts[j]
            while q < starts[j + 1]:
                node = rows[q] + offset
                total[node] += scale * entries[q]
                found[count] = node
                count += 1 - np.int64(seen[node])
                seen[node] = 1
                q += 1
        if count * count > 20 * sums.size:
            count = np.int64(0)
            for node in range(sums.size):
                if seen[node] or total[node] != 0:
                    found[count] = node
                    count += 1
        for a in range(1, count):
            node, b = found[a], a
            while b > 0 and found[b - 1] > node:
                found[b] = found[b - 1]
                b -= 1
            found[b] = node
        for a in range(count):
            vector[a], total[found[a]], seen[found[a]] = total[found[a]], 0.0, 0
        if count:
            add_outer(out, found, np.int64(0), count, at(vector, 0), -inverse[i])


@inline_kernel
def _subtract_short(
    out: Collector,
    E: tuple,
    A: tuple,
    T: tuple,
    offset: int,
    d: np.ndarray,
    i: int,
    inverse: float,
    places: np.ndarray,
    g: np.ndarray,
) -> bool:
    """Do row i in a full target if its g has few terms. They are neither sorted nor merged."""
    starts, rows, entries, border = at(A[0], 0), at(A[1], 0), at(A[2], 0), at(out.border, 0)
    count, k, end = 0, at(T[0], i)[0], at(T[0], i)[1]
    while k < end:
        if count == _SHORT:
            return False
        places[count], g[count] = border[T[1][k]], T[2][k]
        count, k = count + 1, k + 1
    k, end = at(E[0], i)[0], at(E[0], i)[1]
    while k < end:
        j = at(E[1], 0)[k]
        scale, q = d[j] * at(E[2], 0)[k], starts[j]
        while q < starts[j + 1]:
            if count == _SHORT:
                return False
            places[count], g[count] = border[rows[q] + offset], scale * entries[q]
            count, q = count + 1, q + 1
        k += 1
    values = at(out.values, 0)
    for a in range(count):
        place, scale, own, b = np.int64(places[a]), inverse * g[a], g[a], 0
        while b < a:
            other = np.int64(places[b])
            if other == place:
                own += 2 * g[b]
            else:
                values[min(place, other) * out.size + max(place, other)] -= scale * g[b]
            b += 1
        values[place * (out.size + 1)] -= scale * own
    return True


@kernel
def _add_dense(
    out: Collector,
    A: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    d: np.ndarray,
    alone: np.ndarray,
    row_diagonal: np.ndarray,
    g: np.ndarray,
) -> None:
    """Add A C A', with C = diag(d) - d e e' d / pivot for each row e, through the Cholesky factor of C.

    That factor has a closed form in the pivot's partial sums, so nothing cancels.
    """
    width, side = g.size, np.int64(0)
    for j in range(alone.size):
        if alone[j] > 0:
            vector, column, root = next_vector(out, side), at(A, j * width), np.sqrt(alone[j])
            for r in range(width):
                vector[r] = root * column[r]
    for i in range(row_diagonal.size):
        partial, started = row_diagonal[i], False
        for r in range(width):
            g[r] = 0.0
        for k in range(indptr[i + 1] - 1, indptr[i] - 1, -1):
            column, entry, weight = at(A, indices[k] * width), data[k], d[indices[k]]
            for r in range(0 if started else width):
                started |= column[r] != 0
            grown = partial + weight * entry * entry
            if started:
                vector, root, ratio = next_vector(out, side), np.sqrt(weight * partial / grown), entry / partial
                for r in range(width):
                    vector[r] = root * (column[r] - ratio * g[r])
                    g[r] += weight * entry * column[r]
            partial = grown
