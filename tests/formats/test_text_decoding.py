import bz2
import gzip
import lzma

import pytest

from daskdecomp.errors import InputError
from daskdecomp.formats import text
from daskdecomp.formats.read import is_smps, read_model

SAVED_AS = {
    "utf-8 with mark": lambda s: s.encode("utf-8-sig"),
    "utf-16": lambda s: s.encode("utf-16"),
    "utf-16-le without mark": lambda s: s.encode("utf-16-le"),
    "utf-16-be without mark": lambda s: s.encode("utf-16-be"),
    "utf-32": lambda s: s.encode("utf-32"),
    "crlf": lambda s: s.replace("\n", "\r\n").encode(),
    "cr": lambda s: s.replace("\n", "\r").encode(),
    "blank lines": lambda s: s.replace("\n", "  \n\n").encode(),
    "no last newline": lambda s: s.rstrip().encode(),
    "ctrl-z": lambda s: s.encode() + b"\x1a",
    "no-break spaces": lambda s: s.replace(" ", "\xa0").encode("latin-1"),
    "gzip": lambda s: gzip.compress(s.encode()),
    "bzip2": lambda s: bz2.compress(s.encode("utf-16")),
    "xz": lambda s: lzma.compress(s.encode()),
}


@pytest.mark.parametrize("name", ["mix.mps", "spaced.mps", "bowl.qps", "plants.lp"])
@pytest.mark.parametrize("form", SAVED_AS)
def test_the_way_a_file_is_saved_does_not_matter(samples, write, plain, name, form):
    content = SAVED_AS[form]((samples / name).read_text())
    for saved_name in (name.upper(), "model.txt"):
        assert plain(read_model(str(write(saved_name, content)))) == plain(read_model(samples / name))


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_accents_in_names_and_comments(write, encoding):
    model = read_model(write("a.lp", "\\ coût\nmin\n café\nend\n".encode(encoding)))
    assert model.column_names == ["café"]


@pytest.mark.parametrize("name", ["mix.mps", "spaced.mps", "bowl.qps", "plants.lp"])
def test_every_truncation_is_refused(samples, write, name):
    content = (samples / name).read_bytes().rstrip()
    for size in range(len(content)):
        with pytest.raises(InputError, match=rf"{name}, line \d+"):
            read_model(write(name, content[:size]))


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_a_cut_archive_is_refused(samples, write, compress):
    with pytest.raises(InputError, match="damaged or cut short"):
        read_model(write("a.mps.gz", compress((samples / "mix.mps").read_bytes())[:-3]))


def test_lines_are_counted_across_chunks(write):
    with pytest.raises(InputError, match="line 200002: expected"):
        read_model(write("a.mps", "NAME\r\n" + "* padding\r\n" * 200_000 + "ROWZ\r\n"))


def test_an_endless_line_is_refused(write):
    with pytest.raises(InputError, match="line 2: the line is longer"):
        read_model(write("a.mps.gz", gzip.compress(b"NAME\n") + gzip.compress(b"x" * 2**20) * 4096))


@pytest.mark.parametrize("name", ["mix.mps", "plants.lp"])
def test_sizes_past_the_limit_are_refused(samples, monkeypatch, name):
    monkeypatch.setattr(text, "MAX_COUNT", 6)
    with pytest.raises(InputError, match="more entries than the limit of 6"):
        read_model(samples / name)


def test_what_is_not_a_text_file(tmp_path, write):
    cases = {
        "no such file": tmp_path / "absent.mps",
        "not a regular file": tmp_path,
        "path of a file": 3,
        "is empty": write("empty.lp", ""),
        "binary data": write("zip.mps", b"PK\x03\x04\x00\x00"),
    }
    for message, path in cases.items():
        with pytest.raises(InputError, match=message):
            read_model(path)


def test_smps_is_known_by_extension():
    assert all(map(is_smps, ["a.cor", "a.b.COR.gz", "a.tim", "a.stoch.xz"]))
    assert not any(map(is_smps, ["a.mps", "cor", "a.cor.lp", "a.zarr"]))


def test_a_line_may_span_chunks(write):
    model = read_model(write("a.lp", "min\n x" + " " * 3_000_000 + "+ 2 y\nend"))
    assert model.c.tolist() == [1, 2]
