from math import inf

import pytest

from daskdecomp.errors import InputError
from daskdecomp.formats.read import read_model

pytestmark = pytest.mark.filterwarnings("error")


def test_every_part_of_a_model(samples, plain):
    model = plain(read_model(samples / "plants.lp"))
    assert model.pop("Q") == [[2, 1, 0, 0, 0], [1, 4, 0, 0, 0], [0] * 5, [0] * 5, [0] * 5]
    assert model == {
        "c": [2, 3, -1, 0.5, 10],
        "A": [[1, 1, 1, 1, 0], [1, 2, 0, 0, -1], [1, -1, 0, 0, 0], [0, 0, 1, 1, -3], [0, 0, 1, -1, 0]],
        "row_lower": [6, -inf, -1, -inf, 2],
        "row_upper": [inf, 0, 1.5, 0, 2],
        "lower": [-inf, -2, 0, 0, 0],
        "upper": [inf, inf, 9, inf, 1],
        "offset": 4,
        "maximize": False,
        "integer": [False, False, False, True, True],
        "column_names": ["a1", "a2", "b1", "b2", "size"],
        "row_names": ["market", "a_cap", "a_mix", "b_cap", "b_mix"],
    }


@pytest.mark.parametrize(
    ("row", "entries", "lower", "upper"),
    [
        ("2x-3e1y=<4", [2, -30], -inf, 4),
        ("x + x - -y > -1e30", [2, 1], -inf, inf),
        ("5 >= x + y", [1, 1], -inf, 5),
        ("3 >= 2 * y >= -inf", [0, 2], -inf, 3),
        ("r: >= -1", [0, 0], -1, inf),
        ("1st_row: 2 x >= 1", [2, 0], 1, inf),
        ("r: 0 >= -1", [0, 0], -inf, 1),
        ("-\n.5\ny\n=\n1.", [0, -0.5], 1, 1),
    ],
)
def test_spellings_of_a_row(write, row, entries, lower, upper):
    model = read_model(write("a.lp", f"MAXIMISE x + y\nsuch  that\n{row}\nR1: x <= 1\nEND"))
    assert (model.A.toarray()[0].tolist(), model.row_lower[0], model.row_upper[0]) == (entries, lower, upper)
    assert model.maximize and len(set(model.row_names)) == 2


@pytest.mark.parametrize("lists", ["Generals\ngen\nBinaries\nbin", "bin\n bin\ngen\n gen\nsemi"])
def test_keywords_as_names(write, lists):
    text = f"min\nobj: gen + bin + x[1,a-b]\nst\nbounds: gen + bin >= 1\nbounds\ngen free\n{lists}\nend"
    model = read_model(write("a.lp", text))
    assert (model.column_names, model.row_names) == (["gen", "bin", "x[1,a-b]"], ["bounds"])
    assert (model.upper.tolist(), model.integer.tolist()) == ([inf, 1, inf], [True, True, False])


@pytest.mark.parametrize(("bound", "message"), [("x <= -1", "negative upper bound"), ("z <= 1", "check its spelling")])
def test_doubtful_bounds_warn(write, bound, message):
    with pytest.warns(UserWarning, match=f"line 4: .*{message}"):
        model = read_model(write("a.lp", f"min\n x\nbounds\n {bound}\nend"))
    assert model.lower[-1] == 0


@pytest.mark.parametrize(
    ("tail", "line", "message"),
    [
        *((f"s: {number} x >= 1", 5, "") for number in ("1.2.3", "1_0", "1,5", "1O", "nan", "inf", "1e999", "1 0")),
        *((f"s: x >= {number}", 5, "") for number in ("1.2.3", "1_0", "1,5", "1O", "nan", "y", "1 + y", "1e")),
        ("s: x y >= 1", 5, "expected an operator"),
        ("s: x \u2212y >= 1", 5, "typeset"),
        ("s: 1 <= x >= 0", 5, "both be"),
        ("s: x = inf", 5, "no value can meet"),
        ("s: [ x^2 ] / 3 <= 1", 5, "expected / 2"),
        ("s: y = 1 -> x <= 1", 5, "indicator"),
        ("bounds\n x fre", 6, "expected"),
        ("boundz\n x <= 1", 6, "after line 5"),
        ("semi-continuous\n x", 6, "semicontinuous"),
        ("SOS\n s: S1:: x:1 y:2", 6, "ordered sets"),
        ("end\n x >= 1", 6, "after End"),
    ],
)
def test_a_fault_is_refused_with_its_line(write, tail, line, message):
    with pytest.raises(InputError, match=rf"a\.lp, line {line}: .*{message}"):
        read_model(write("a.lp", f"min\n x + y\nst\n r: x <= 1\n{tail}\nend"))


@pytest.mark.parametrize("objective", ["[ x^2 ] + y", "[ x^3 ]/2", "[ x ]/2", "x * y", "x y"])
def test_a_faulty_objective_is_refused(write, objective):
    with pytest.raises(InputError, match="line 2: expected"):
        read_model(write("a.lp", f"min\n {objective}\nend"))
