"""The readers for files larger than memory against the line parsers, with every buffer made tiny."""

import contextlib
import dataclasses
import gzip
import random
import warnings
from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp
from test_bulk_readers import READERS, spoilt

from daskdecomp.errors import InputError, StoreError
from daskdecomp.formats import bulk, lp_taped, mps_taped, taped_columns, taped_names, within
from daskdecomp.formats.read import read_model
from daskdecomp.model.flat import FlatModel
from daskdecomp.model.taped import TapedModel
from daskdecomp.runtime import tapes
from daskdecomp.runtime.tapes import WORKING, NoRoom, Space


@pytest.fixture
def space(tmp_path):
    with contextlib.closing(Space(str(tmp_path))) as space:
        yield space


@pytest.fixture
def small_pages(monkeypatch):
    for module in (taped_names, taped_columns, lp_taped, mps_taped):
        monkeypatch.setattr(module, "PAGE", 4)
    monkeypatch.setattr(tapes, "_BUFFER", 100)


def contents(model):
    """The numbers, of which sums may be rounded differently, and everything else."""

    def whole(tape):
        return tape.read(0, tape.size)

    n, columns, half = model.columns.size, whole(model.columns), whole(model.hessian)
    A = sp.csr_array((whole(model.values), whole(model.indices), whole(model.starts)), (model.row_lower.size, n))
    Q = sp.coo_array((half["value"], (half["row"], half["column"])), (n, n)).toarray()
    sums = np.r_[A.toarray().ravel(), (Q + Q.T).ravel(), columns["c"], model.offset]
    limits = columns["lower"], columns["upper"], whole(model.row_lower), whole(model.row_upper), model.integer
    names = list(model.column_names), list(model.row_names)
    return sums, (*(side if side is None else side.tolist() for side in limits), names, model.maximize)


def outcome(read, path, space):
    """The message, or the contents and the warnings; and whether the model was held whole."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            held = isinstance(model := read(path), FlatModel)
        except InputError as error:
            return None, str(error), False
        sums, rest = contents(TapedModel.of(model, space) if held else model)
        return sums, (rest, sorted(str(warning.message) for warning in caught)), held


@pytest.mark.parametrize("suffix", READERS)
def test_models_warnings_and_faults_are_those_of_the_line_parsers(write, monkeypatch, space, small_pages, suffix):
    seen, whole = Counter(), []
    monkeypatch.setattr(within, "whole_bytes", lambda path: whole.append(path) or 0)
    for seed in range(100):
        rng = random.Random(seed)
        text = READERS[suffix][0](rng)
        path = write(f"a.{suffix}", text if seed % 3 == 0 else spoilt(text, rng))
        monkeypatch.setattr(bulk, "CHUNK", rng.choice([20, 150, 5000]))
        monkeypatch.setattr(tapes, "BLOCK", rng.choice([2, 7, 1000]))
        expected, found = outcome(read_model, path, space), outcome(lambda p: within.read_large(p, space), path, space)
        assert found[1] == expected[1], seed
        if found[0] is not None:
            np.testing.assert_allclose(found[0], expected[0], rtol=1e-12, err_msg=str(seed))
        seen[found[0] is None, bool(whole)] += 1
        whole.clear()
        space.close()
    assert seen[False, False] >= 30 and seen[True, False] >= 25 and seen[True, True] <= 2


def test_a_model_with_more_than_tapes_hold_is_kept_from_them(write):
    richer = dataclasses.make_dataclass("Richer", [("more", object, None)], bases=(FlatModel,), frozen=True)
    model = read_model(write("a.lp", "min\n x\nst\n x >= 1\nend"))
    assert TapedModel.can_hold(richer(**vars(model))) and not TapedModel.can_hold(richer(**vars(model), more=1))


def test_sums_longer_than_a_chunk_are_read_in_pieces(write, monkeypatch, space):
    monkeypatch.setattr(bulk, "CHUNK", 64)
    terms = [f"{'+-'[k % 3 == 0]} {k + 1} x{k % 150}" for k in range(200)]
    squares = [f"+ {k + 1} x{k} ^ 2 + x{k} * x{k + 1}" for k in range(60)]
    for between in (" ", "\n"):
        linear, quadratic = between.join(terms), between.join(squares)
        text = f"max\n obj: {linear} - [ {quadratic} ] / 2 + 3\nst\n a: -1 <= {linear} <= 4\n {linear} = 0\nend"
        path = write("a.lp", text)
        expected, found = outcome(read_model, path, space), outcome(lambda p: within.read_large(p, space), path, space)
        assert not found[2] and found[1] == expected[1] and np.array_equal(found[0], expected[0])


LP = "min\n" + "".join(f" + x{k}\n" for k in range(900)) + "st\n"
LP += "".join(f" r{k}: x{k}\n + 2 x{k + 1}\n >= 1\n" for k in range(900)) + "bounds\n"
LP += "".join(f" x{k} <= 4\n" for k in range(900)) + "end\n"
MPS = "ROWS\n N c\n" + "".join(f" G r{k}\n" for k in range(900)) + "COLUMNS\n"
MPS += "".join(f" x{k} c 1 r{k} 2\n x{k} r{(k + 1) % 900} 1\n" for k in range(900)) + "RHS\n"
MPS += "".join(f" rhs r{k} 1\n" for k in range(900)) + "BOUNDS\n" + "".join(f" UP b x{k} 4\n" for k in range(900))
MPS += "QUADOBJ\n" + "".join(f" x{k} x{k} 4\n" for k in range(900)) + "ENDATA\n"


@pytest.mark.parametrize(
    ("suffix", "old", "new"),
    [
        ("lp", " + x700\n", " + 1.O x700\n"),
        ("lp", " + 2 x800\n", " 2 x800\n"),
        ("lp", " x850 <= 4", " x850 <= four"),
        ("lp", "end\n", ""),
        ("mps", " G r800\n", " G r3\n"),
        ("mps", " x800 r801 1", " x800 s801 1"),
        ("mps", " x800 r801 1", " x800 r800 1"),
        ("mps", " x800 r801 1", " x3 r801 1"),
        ("mps", " rhs r800 1", " rhs r3 2"),
        ("mps", " UP b x800 4", " UP b x3 5"),
        ("mps", " UP b x800 4", " UP b y 5"),
        ("mps", " x800 x800 4", " x3 x3 4"),
        ("mps", "ENDATA\n", ""),
        ("mps.gz", "", ""),
    ],
)
def test_a_fault_deep_in_a_file_is_worded_without_holding_the_file(write, monkeypatch, space, suffix, old, new):
    monkeypatch.setattr(bulk, "CHUNK", 500)
    monkeypatch.setattr(within, "whole_bytes", None)
    text = (LP if suffix == "lp" else MPS).replace(old, new)
    path = write(f"a.{suffix}", gzip.compress(text.encode())[:-40] if suffix == "mps.gz" else text)
    with pytest.raises(InputError) as expected:
        read_model(path)
    with pytest.raises(InputError) as found:
        within.read_large(path, space)
    assert str(found.value) == str(expected.value)


@pytest.mark.parametrize(("suffix", "text"), [("lp", LP.replace("r7:", "r5:")), ("mps", MPS)], ids=["lp", "mps"])
def test_the_counted_memory_is_enough_and_half_of_it_is_not(write, monkeypatch, tmp_path, suffix, text):
    monkeypatch.setattr(bulk, "CHUNK", 200)
    path = write(f"a.{suffix}", text)
    columns, rows, needed = within.census(path)
    assert 900 <= columns <= 910 and 899 <= rows <= 910
    with contextlib.closing(Space(str(tmp_path), WORKING + 1.1 * needed, True)) as space, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert within.read_large(path, space).row_names[-1] == "r899"
        space.room = WORKING + needed / 2
        with pytest.raises(NoRoom):
            within.read_large(path, space)


def test_a_full_disk_is_named(write, space, monkeypatch):
    def full(**options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(tapes.tempfile, "TemporaryFile", full)
    with pytest.raises(StoreError, match=f"{space.directory}: the disk is full"):
        within.read_large(write("a.lp", LP), space)
