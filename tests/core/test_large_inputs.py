"""Large arrays are copied and checked by several threads, with the outcome that small ones have."""

import threading
import time

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import daskdecomp as ddc
from daskdecomp.model import arrays
from daskdecomp.model.convexity import hessian, require_convex
from daskdecomp.runtime import threads

N = 150_000


@pytest.fixture(autouse=True)
def three_threads():
    with dask.config.set(num_workers=3):
        yield


def banded():
    """Five entries a row, with 64-bit indices."""
    matrix = sp.diags_array([1.0, 2.0, 9.0, 2.0, 1.0], offsets=range(-2, 3), shape=(N, N), format="csr")
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr))


@pytest.mark.parametrize("flaw", ["none", "zero", "unsorted", "duplicate", "integers"])
def test_a_sparse_matrix_is_copied_and_mended(flaw):
    given = banded().astype(np.int16) if flaw == "integers" else banded()
    if flaw == "zero":
        given.data[-9] = 0
    if flaw in ("unsorted", "duplicate"):
        given.indices[-2:] = [N - 1, N - 2 if flaw == "unsorted" else N - 1]
    before, x = (given.data.copy(), given.indices.copy()), np.arange(N, dtype=float)
    found = arrays.sparse_matrix(given, N, "E")
    np.testing.assert_array_equal(found @ x, given @ x)
    np.testing.assert_array_equal((given.data, given.indices), before)
    assert found.data.all() and sp.csr_array((found.data, found.indices, found.indptr)).has_canonical_format
    assert not np.shares_memory(found.data, given.data) and found.indices.dtype == found.indptr.dtype == np.int32


def test_faults_in_the_last_share_are_named():
    given = banded()
    given.data[-2] = np.nan
    with pytest.raises(ddc.InputError, match=rf"E\[{N - 1}, {N - 2}\] is NaN"):
        arrays.sparse_matrix(given, N, "E")
    given = banded()
    given.indices[-1] += 2**32
    with pytest.raises(ddc.InputError, match="out of range"):
        arrays.sparse_matrix(given, N, "E")
    dense = np.arange(5.0 * N).reshape(5, N)
    np.testing.assert_array_equal(arrays.column_matrix(dense, N, "A"), dense)
    dense[3, -2] = np.inf
    with pytest.raises(ddc.InputError, match=rf"A\[3, {N - 2}\] is inf"):
        arrays.column_matrix(dense, N, "A")


def test_the_last_of_many_quadratic_pieces_is_checked():
    Q = sp.kron(sp.eye_array(N // 5), np.ones((5, 5)), format="csr")
    require_convex(hessian(Q, N, "Q"), "Q")
    Q[N - 1, N - 1] = 0.9
    with pytest.raises(ddc.InputError, match=f"near variable {N - 1}"):
        require_convex(hessian(Q, N, "Q"), "Q")


@pytest.mark.filterwarnings("ignore:Q is not symmetric")
@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(1, 12), st.sampled_from([0.1, 0.5, 1]), st.sampled_from(["csr", "csc"]))
def test_a_hessian_is_the_symmetric_part(seed, n, density, layout):
    rng = np.random.default_rng(seed)
    half = rng.integers(1, 3, (n, n)) * (rng.random((n, n)) < density)
    Q = (half + half.T).astype(float)
    Q[tuple(rng.integers(n, size=2))] = rng.integers(3)
    np.testing.assert_array_equal(hessian(sp.coo_array(Q).asformat(layout), n, "Q").toarray(), (Q + Q.T) / 2)


def test_spread_keeps_the_order_and_leaves_nothing_running_after_an_error():
    started, ended = [], []

    def work(item):
        started.append(item)
        time.sleep(0.01 * (item % 2))
        ended.append(item)
        return 1 / item

    assert list(threads.spread(work, range(1, 8), 2)) == [1 / item for item in range(1, 8)]
    with pytest.raises(ZeroDivisionError):
        list(threads.spread(work, range(50), 2))
    assert sorted(started) == sorted(ended) and len(started) == 7 + 2


def test_shares_within_shares_stay_on_their_thread():
    def outer(item):
        return threads.in_shares(lambda *ends: threading.get_ident(), 0, 9, 1e9) == [threading.get_ident()]

    assert all(threads.spread(outer, range(6), 3))
    assert threads.in_shares(lambda *ends: ends, 1, 10, 1e9) == [(1, 4), (4, 7), (7, 10)]
