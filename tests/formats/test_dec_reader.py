import gzip

import pytest

from daskdecomp.errors import InputError
from daskdecomp.formats.dec import read_dec
from daskdecomp.formats.read import read_model


@pytest.fixture
def model(samples):
    return read_model(samples / "plants.lp")


@pytest.mark.parametrize(
    ("text", "rows", "columns"),
    [
        ("NBLOCKS 2\nBLOCK 1\na_cap a_mix\nBLOCK 2\nb_cap\nb_mix", [0], [4]),
        ("nblocks\n2\nblock\t0\n a_mix \\ note\nBlockConss 1\nb_mix\n", [0, 1, 3], []),
        ("NBLOCKS 1\nBLOCK 1\na_mix\nBLOCKVARS 1\na1\nMASTERVARS\nb2\nLINKINGVARS\na2", [0, 1, 3, 4], [1, 3]),
        ("NBLOCKS 0", [0, 1, 2, 3, 4], []),
    ],
)
def test_coupling_rows_and_shared_columns(model, write, plain, text, rows, columns):
    assert plain(read_dec(write("a.dec", text), model)) == {"coupling_rows": rows, "shared_columns": columns}


def test_an_untidy_file(model, samples, write, plain):
    content = gzip.compress((samples / "plants.dec").read_text().replace("\n", " \r\n").encode("utf-16"))
    assert plain(read_dec(write("A.DEC", content), model)) == {"coupling_rows": [0], "shared_columns": [4]}


def test_names_with_spaces(samples, write):
    structure = read_dec(write("a.dec", "NBLOCKS\n1\nBLOCK 1\nROW 1\n"), read_model(samples / "spaced.mps"))
    assert structure.coupling_rows.tolist() == [1]


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("a_mix", "a_mux", 8, "no row 'a_mux'"),
        ("size", "sise", 15, "no column 'sise'"),
        ("market", "a_cap", 13, "listed twice"),
        ("BLOCK 2", "BLOCK 1", 9, "appears twice"),
        ("BLOCK 2", "BLOCK 3", 9, "past the 2"),
        ("BLOCK 2", "BLOCK 2.0", 9, "whole number"),
        ("NBLOCKS\n2", "NBLOCKS\n3", 15, "cut short"),
        ("NBLOCKS\n2", "NBLOCKS\n99999999999", 5, "limit"),
        ("NBLOCKS\n2\n", "", 13, "no NBLOCKS"),
        ("PRESOLVED", "PRESOLVE", 2, "expected a keyword"),
        ("b_cap\nb_mix\nMASTERCONSS\nmarket\nLINKINGVARS\nsize\n", "", 9, "cut short"),
    ],
)
def test_a_fault_is_refused_with_its_line(model, edited, old, new, line, message):
    with pytest.raises(InputError, match=rf"plants\.dec, line {line}: .*{message}"):
        read_dec(edited("plants.dec", old, new), model)
