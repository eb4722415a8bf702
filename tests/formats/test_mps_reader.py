import re
from math import inf

import pytest

from daskdecomp.errors import InputError
from daskdecomp.formats.read import read_model

pytestmark = pytest.mark.filterwarnings("error")

HEAD = "ROWS\n N c\n L r\nCOLUMNS\n x c 1 r 1\n y r 1\n"


def test_every_part_of_a_model(samples, plain):
    assert plain(read_model(samples / "mix.mps")) == {
        "c": [1.5, -2, 0],
        "A": [[2, 10, 0], [1, 0, 0.25], [0, 1, 0], [0, 0, -1]],
        "row_lower": [25, 1, 3, -6],
        "row_upper": [40, 7, 5, -4],
        "lower": [-1, 0, -inf],
        "upper": [inf, 8, inf],
        "Q": None,
        "offset": 7,
        "maximize": True,
        "integer": [False, True, False],
        "column_names": ["x", "y", "z"],
        "row_names": ["cap", "need", "up", "down"],
    }


def test_fixed_format_with_spaces_and_blank_names(samples):
    model = read_model(samples / "spaced.mps")
    assert (model.column_names, model.row_names) == (["COL A", "COL B"], ["ROW 1", "ROW 2"])
    assert model.A.toarray().tolist() == [[2, 0], [3, 4]]
    assert (model.row_upper[0], model.row_lower[1], model.upper[1]) == (5, 6, 7)


@pytest.mark.parametrize(
    ("pattern", "replacement"), [(" +", "\t"), (" +", " "), ("(?m)^ +", ""), ("(?m)^(?=[A-Z])", "  ")]
)
def test_free_layouts(samples, write, plain, pattern, replacement):
    changed = re.sub(pattern, replacement, (samples / "mix.mps").read_text())
    assert plain(read_model(write("a.mps", changed))) == plain(read_model(samples / "mix.mps"))


@pytest.mark.parametrize("layout", ["OBJSENSE\n    {}", "OBJSENSE {}", "OBJSENSE\n{}", "objsense\t{}", " OBJSENS {}"])
@pytest.mark.parametrize("word", ["MAX", "MAXIMIZE", "Maximise", "min", "MINIMIZE"])
def test_objective_sense(edited, layout, word):
    model = read_model(edited("mix.mps", "OBJSENSE\n    MAX", layout.format(word)))
    assert model.maximize == (word[1] in "Aa")


def test_objname_picks_the_objective(edited):
    model = read_model(edited("mix.mps", "ROWS", "OBJNAME\n spare\nROWS"))
    assert (model.c.tolist(), model.offset) == ([9, 0, 0], 0)


@pytest.mark.parametrize(
    ("lines", "lower", "upper", "integer"),
    [
        ("UP B x 1e20", 0, inf, False),
        ("UP B x 9.9e19", 0, 9.9e19, False),
        ("LO B x -Infinity", -inf, inf, False),
        ("FX x 2d-1", 0.2, 0.2, False),
        ("MI B x", -inf, inf, False),
        ("PL B x 0", 0, inf, False),
        ("fr x", -inf, inf, False),
        ("BV x 1", 0, 1, True),
        ("LI B x 2\n UI B x 5", 2, 5, True),
        ("UP B x -1\n LO B x -3", -3, -1, False),
        ("UP B x 0", 0, 0, False),
    ],
)
def test_bound_types(write, lines, lower, upper, integer):
    model = read_model(write("a.mps", f"{HEAD}BOUNDS\n {lines}\nENDATA"))
    assert (model.lower[0], model.upper[0], model.integer is not None) == (lower, upper, integer)


@pytest.mark.parametrize(
    ("tail", "message", "lower", "upper"),
    [
        ("BOUNDS\n UP B y -2", "line 8: 'y' has a negative upper bound", -inf, -2),
        ("BOUNDS\n FR B y\n UP B y 2", "line 9: this replaces", -inf, 2),
        ("BOUNDS\n UP B y 2\n UP B y 2", "line 9: .* given twice", 0, 2),
        ("BOUNDS\n UP B y 2\n LO C y 1\n UP C y 3", "line 9: only the first BOUNDS set", 0, 2),
        (" m 'MARKER' 'INTORG'\n k r 1", "line 8: integer column 'k' has no bounds", 0, 1),
    ],
)
def test_a_warning_where_readers_disagree(write, tail, message, lower, upper):
    with pytest.warns(UserWarning, match=message) as caught:
        model = read_model(write("a.mps", f"{HEAD}{tail}\nENDATA"))
    assert (model.lower[-1], model.upper[-1]) == (lower, upper)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_set_may_share_the_name_of_a_row(write):
    model = read_model(write("a.mps", "ROWS\n E 1\n E 2\nCOLUMNS\n 1 1 1 2 1\nRHS\n 1 2 5\n 1 1 3\nENDATA"))
    assert model.row_lower.tolist() == [3, 5]


@pytest.mark.parametrize(
    "section",
    [
        "QUADOBJ\n x x 4\n x y -1",
        "QUADOBJ\n y x -1\n x x 4",
        "QMATRIX\n x x 4 y -1\n y x -1",
        "QSECTION c\n x x 4\n y x -1",
        "QSECTION c\n x x 4\n y x -1\n x y -1",
    ],
)
def test_quadratic_sections(write, section):
    assert read_model(write("a.qps", f"{HEAD}{section}\nENDATA")).Q.toarray().tolist() == [[4, -1], [-1, 0]]


@pytest.mark.parametrize("number", ["nan", "1_0", "1,5", "1.2.3", "1e", "1O", "inf", "1e999", "0x1", "\u0663", "1 0"])
def test_a_mistyped_number_is_refused(edited, number):
    with pytest.raises(InputError, match=r"mix\.mps, line 14: "):
        read_model(edited("mix.mps", "spare                9", f"spare     {number:>12}"))


@pytest.mark.parametrize(
    ("tail", "line", "message"),
    [
        (" z s 1", 7, "unknown row 's'"),
        (" y r 2", 7, "second entry"),
        (" x r 2", 7, "appears twice"),
        (" z r", 7, "expected a column"),
        ("RHZ\n B r 1", 7, "known section"),
        ("RHS\n B s 1", 8, "unknown row"),
        ("RHS\n B r 1 r 2", 8, "two different values"),
        ("RHS\n B r 1\n C c 1", 9, "second RHS set"),
        ("RHS\n B r -1e30", 8, "no value can meet"),
        ("RHS\n B r 1e30\nRANGES\n R r 1", 10, "range and an infinite"),
        ("RHS\nRHS", 8, "second RHS section"),
        ("BOUNDS UP B x 1", 7, "after BOUNDS"),
        ("BOUNDS\n UP B z 1", 8, "unknown column"),
        ("BOUNDS\n UP B x", 8, "expected a bound"),
        ("BOUNDS\n UP B x 1\n UP B x 2", 9, "differs"),
        ("BOUNDS\n LO B x 1e30", 8, "no value can meet"),
        ("BOUNDS\n XX B x 1", 8, "unknown bound type"),
        ("BOUNDS\n SC B x 1", 8, "semicontinuous"),
        ("SOS\n S1 SOS s 1", 7, "ordered sets"),
        (" m 'MARKER' 'SOSORG'", 7, "not supported"),
        ("QCMATRIX r\n x y 1", 8, "mirror"),
        ("QCMATRIX\n x x 1", 7, "name its row"),
        ("QCMATRIX s\n x x 1", 7, "unknown row"),
        ("QCMATRIX r\n x x 1\nQSECTION r\n y y 1", 9, "second quadratic section"),
        ("QUADOBJ\n x y 1\n y x 1", 9, "one triangle"),
        ("QMATRIX\n x x 1\n x y 1", 9, "mirror"),
        ("OBJSENSE\n MAXX", 8, "MAX or MIN"),
        ("ENDATA\nQUADOBJ\n x x 1", 8, "after ENDATA"),
    ],
)
def test_a_fault_is_refused_with_its_line(write, tail, line, message):
    with pytest.raises(InputError, match=rf"a\.mps, line {line}: .*{message}"):
        read_model(write("a.mps", f"{HEAD}{tail}\nENDATA"))


def test_a_repeated_row_is_refused(edited):
    with pytest.raises(InputError, match="line 9: row 'cap' is declared twice"):
        read_model(edited("mix.mps", " N  spare", " N  cap"))


def test_a_fault_in_a_fixed_format_file_is_found_past_its_spaces(edited):
    with pytest.raises(InputError, match=r"line 14: '7,' is not a number"):
        read_model(edited("spaced.mps", "7.", "7,"))


def test_a_column_with_only_bounds_and_quadratic_terms(write):
    model = read_model(write("a.mps", f"{HEAD}BOUNDS\n LO B z -3\nQUADOBJ\n z z 2\nENDATA"))
    assert (model.column_names, model.A.shape, model.lower[2], model.Q[2, 2]) == (["x", "y", "z"], (1, 3), -3, 2)
    with pytest.raises(InputError, match="line 8: unknown column 'z'"):
        read_model(write("a.mps", f"{HEAD}QUADOBJ\n x z 2\nENDATA"))


@pytest.mark.parametrize("cost", ["3.000000000000e+00", "-3.000000000000e0"], ids=["PuLP 3", "PuLP 4"])
def test_either_sign_of_cost_under_a_sense_comment(tmp_path, cost):
    path = tmp_path / "pulp.mps"
    path.write_text(f"*SENSE:Maximize\nNAME s\nROWS\n N OBJ\nCOLUMNS\n x OBJ {cost}\nENDATA\n")
    with pytest.warns(UserWarning, match="SENSE comment"):
        model = read_model(path)
    assert (model.maximize, model.c.tolist()) == (True, [3.0])
