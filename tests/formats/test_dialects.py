"""What Gurobi, CPLEX, SCIP and MIPLIB write beyond the common core."""

import gzip
from math import inf

import pytest

from daskdecomp.errors import InputError
from daskdecomp.formats.read import is_smps, read_model
from daskdecomp.formats.smps import read_smps

pytestmark = pytest.mark.filterwarnings("error")

GUROBI = "\\ Model m\n\\ LP format - for model browsing. Use MPS format to capture full model detail.\n"
MPS = "NAME m\nROWS\n N c\n G r\nCOLUMNS\n x c 1 r 1\nRHS\n b r 2\nENDATA\n"


@pytest.mark.parametrize("name", ["gas-a", "x_-1", "p_2030-01-01T00:00", "Na+", "a->b", "f[g[1],2]", "m^2", "gen-1"])
def test_names_in_a_file_of_gurobi_run_to_the_next_blank(write, name):
    text = f"{GUROBI}Minimize\n 2 {name} - y\nSubject To\n need-1: {name} + 2 y >= 4\nBounds\n {name} <= 9\nEnd\n"
    with pytest.warns(UserWarning, match="line 4: .* is read as one name"):
        model = read_model(write("a.lp", text))
    assert (model.column_names, model.row_names) == ([name, "y"], ["need-1"])
    assert (model.c.tolist(), model.A.toarray().tolist(), model.upper.tolist()) == ([2, -1], [[1, 2]], [9, inf])


@pytest.mark.parametrize("word", ["gas-a", "x_-1", "+p_2030-01-01"])
def test_elsewhere_a_hyphen_subtracts_with_a_warning(write, word):
    with pytest.warns(UserWarning, match=f"line 2: '{word.lstrip('+')}' is read as a subtraction"):
        model = read_model(write("a.lp", f"min\n {word} + y\nend"))
    assert model.column_names[0] == word.lstrip("+").split("-")[0]


@pytest.mark.parametrize("tail", ["bounds\n gas-a <= 3", "general\n gas-a"])
def test_a_hyphen_that_cannot_subtract_is_part_of_a_name(write, tail):
    with pytest.warns(UserWarning, match="'gas-a' is read as one name"):
        assert read_model(write("a.lp", f"min\n gas-a\n{tail}\nend")).column_names == ["gas-a"]
    with pytest.raises(InputError, match="line 6: expected"):
        read_model(write("a.lp", f"min\n gas-a\n{tail}\nbounds\n gas-a fre\nend"))


def test_a_name_of_gurobi_that_starts_like_a_number_warns(write):
    with pytest.warns(UserWarning, match="line 4: '2030_x' is read as a number and what follows"):
        assert read_model(write("a.lp", f"{GUROBI}min\n 1e-05 y + 2030_x\nend")).c.tolist() == [1e-5, 2030]


def test_a_file_of_gurobi_edited_without_blanks(write):
    model = read_model(write("a.lp", f"{GUROBI}min\n [ x^2 ]/2\nst\n c:x-y>=1\nend"))
    assert (model.column_names, model.A.toarray().tolist(), model.Q[0, 0]) == (["x", "y"], [[1, -1]], 1)


def test_repeated_row_names(write):
    with pytest.warns(UserWarning, match=r"line 4: the row name 'c' is used again.*1 more"):
        model = read_model(write("a.lp", "min x\nst\n c: x >= 1\n c: x >= 2\n x >= 3\n c: x >= 4\n c_R2: x >= 5\nend"))
    assert (model.row_names, model.row_lower.tolist()) == (["c", "c_R2_", "R3", "c_R4", "c_R2"], [1, 2, 3, 4, 5])


def test_the_later_of_two_lp_bounds_holds(write):
    with pytest.warns(UserWarning, match="line 4: this replaces"):
        assert read_model(write("a.lp", "min x\nbounds\n x <= 1\n x <= 2\nend")).upper.tolist() == [2]


def test_an_lp_file_needs_no_objective(write):
    model = read_model(write("a.lp", "Subject To\n x >= 1\nEnd"))
    assert (model.c.tolist(), model.maximize, model.row_lower.tolist()) == ([0], False, [1])


def test_crossed_bounds_are_kept(write):
    lp = read_model(write("a.lp", "min x\nst\n 5 <= x <= 4\nbounds\n 3 <= x <= 2\nend"))
    mps = read_model(write("a.mps", MPS.replace("ENDATA", "BOUNDS\n LO b x 3\n UP b x 2\nENDATA")))
    assert (*lp.row_lower, *lp.row_upper, *lp.lower, *lp.upper, *mps.lower, *mps.upper) == (5, 4, 3, 2, 3, 2)


@pytest.mark.parametrize(
    ("name", "text", "line"), [("a.mps", MPS + "\nIMPORTANCES\nx 2\n", 11), ("a.lp", "min x\nend\nwell-known = 3", 3)]
)
def test_notes_after_the_end_are_ignored_with_a_warning(write, name, text, line):
    with pytest.warns(UserWarning, match=f"line {line}: the text after E.* is ignored"):
        assert read_model(write(name, text)).column_names == ["x"]


@pytest.mark.parametrize("section", ["QMATRIX", "QUADOBJ", "QSECTION c"])
def test_a_quadratic_part_after_endata_is_never_lost(write, section):
    with pytest.warns(UserWarning, match="line 11: .* after ENDATA is read"):
        assert read_model(write("a.mps", f"{MPS}NAME m\n{section}\n x x 4\nENDATA")).Q[0, 0] == 4
    with pytest.raises(InputError, match=r"line 12: Q.* after ENDATA would be lost"):
        read_model(write("a.mps", f"{MPS}IMPORTANCES\nx 2\n{section}\n x x 4\nENDATA"))


@pytest.mark.parametrize("name", ["mix.mps", "bowl.qps", "spaced.mps"])
def test_dollar_comments(samples, write, plain, name):
    lines = (samples / name).read_text().splitlines()
    noted = [line.ljust(14 if len(line) < 14 else 39 if len(line) < 39 else 0) for line in lines]
    text = "".join(f"{line}{'' if line.endswith(' ') else ' '}$note on 1 line\n" for line in noted)
    assert plain(read_model(write(name, text))) == plain(read_model(samples / name))


def test_names_may_start_with_a_dollar(write):
    text = "ROWS\n N $c\n L $r $c\nCOLUMNS\n $x $c 1 $r 2\nRHS\n $b $c 3 $r 4\nBOUNDS\n UP $b $x 5 $note\nENDATA"
    model = read_model(write("a.mps", text))
    assert (*model.c, *model.A.data, model.offset, *model.row_upper, *model.upper) == (1, 2, -3, 4, 5)


def test_lazy_rows_and_user_cuts_are_rows(write):
    files = {
        "a.lp": "min x\nst\n r: x >= 2\nLazy Constraints 2\n s: x <= 0\nUser Cuts\n t: x = 0\nend",
        "a.mps": MPS.replace("COLUMNS", "LAZYCONS\n L s\nUSERCUTS\n E t\nCOLUMNS").replace("ENDATA", "SOS\nENDATA"),
    }
    for name, text in files.items():
        with pytest.warns(UserWarning, match="line 7: user cuts are read as ordinary rows"):
            model = read_model(write(name, text))
        assert (model.row_names, model.row_upper.tolist()) == (["r", "s", "t"], [inf, 0, 0])


def test_several_objectives_are_refused(write):
    for name, text in {"a.lp": "Minimize multi-objectives\nEnd", "a.mps": MPS.replace("N c", "N c 2 1 0 0")}.items():
        with pytest.raises(InputError, match="several objectives"):
            read_model(write(name, text))


@pytest.mark.parametrize("names", [("a.cor", "b.tim", "c.sto"), ("a.mps", "b", "c")])
def test_an_smps_index(samples, write, plain, names):
    for name, suffix in zip(names, ("cor", "tim", "sto"), strict=True):
        write(f"{name}.gz", gzip.compress((samples / f"stall.{suffix}").read_bytes()))
    index = write("m.smps", "* files\r\n" + "\r\n".join(reversed(names) if "c.sto" in names else names))
    assert is_smps(index)
    found, expected = read_smps(index), read_smps(samples / "stall.cor")
    assert plain(next(found.batches())) == plain(next(expected.batches()))


def test_a_faulty_smps_index(write):
    write("a.cor", MPS)
    faults = {"a.cor\nb.tim": "line 2: found no file 'b.tim'", "a.cor": "but found 1", "a.cor\n" * 4: "line 4: .* only"}
    for text, message in faults.items():
        with pytest.raises(InputError, match=message):
            read_smps(write("m.smps", text))
    assert not is_smps(write("m.smps", MPS))
