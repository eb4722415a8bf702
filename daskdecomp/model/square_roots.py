"""Writing a positive semidefinite matrix as L'L."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from daskdecomp.model.pieces import components

# Pieces of up to this many variables are diagonalised, which finds their rank. Larger ones keep their sparsity.
_DENSE_UP_TO = 400
# With a unit diagonal, an eigenvalue below this is rounding.
_NEGLIGIBLE = 1e-13
# The least of these shares of the diagonal is added with which a sparse factorisation succeeds.
_SHIFTS = 10.0 ** np.arange(-13, 0, 2)


def square_root(Q: sp.csr_array) -> sp.csr_array:
    """L, with no empty row, for a Q with a positive diagonal. Negative eigenvalues count as 0."""
    unit = sp.diags_array(1 / np.sqrt(Q.diagonal()))
    scaled = sp.csr_array(unit @ Q @ unit)
    L = sp.vstack([sp.csr_array((0, Q.shape[0])), *_roots(scaled)], format="csr") @ sp.diags_array(
        np.sqrt(Q.diagonal())
    )
    L.eliminate_zeros()
    return sp.csr_array(L[np.diff(L.indptr) > 0])


def _roots(Q: sp.csr_array) -> Iterator[sp.csr_array]:
    """The rows of L, for all pieces of one size at a time."""
    _, labels = components(Q.shape[0], symmetric=Q)
    sizes = np.bincount(labels)[labels]
    for size in np.unique(sizes):
        own = np.flatnonzero(sizes == size)
        own = own[np.argsort(labels[own], kind="stable")]
        root = _dense_roots(Q[own][:, own].tocoo(), size) if size <= _DENSE_UP_TO else _sparse_root(Q[own][:, own])
        yield sp.csr_array((root.data, own[root.indices], root.indptr), (own.size, Q.shape[0]))


def _dense_roots(Q: sp.coo_array, size: int) -> sp.csr_array:
    count = Q.shape[0] // size
    blocks = np.zeros((count, size, size))
    blocks[Q.row // size, Q.row % size, Q.col % size] = Q.data
    values, vectors = np.linalg.eigh(blocks)
    roots = vectors.transpose(0, 2, 1) * np.sqrt(np.where(values > _NEGLIGIBLE * size, values, 0))[:, :, None]
    return sp.bsr_array((roots, np.arange(count), np.arange(count + 1))).tocsr()


def _sparse_root(Q: sp.csr_array) -> sp.csr_array:
    from scipy.sparse.linalg import splu

    for shift in _SHIFTS:
        shifted = sp.csc_array(Q + shift * sp.eye_array(Q.shape[0]))
        lu = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        if (lu.U.diagonal() > 0).all() and np.array_equal(lu.perm_r, lu.perm_c):
            break
    return sp.csr_array(sp.diags_array(lu.U.diagonal() ** -0.5) @ lu.U[:, lu.perm_c])
