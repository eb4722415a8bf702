"""The bulk parsers against the line parsers, on random files that are sound or slightly spoilt."""

import random
import warnings
from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp

from daskdecomp.errors import InputError
from daskdecomp.formats import bulk, lp, mps
from daskdecomp.formats.lp_bulk import read_lp_in_bulk
from daskdecomp.formats.mps_bulk import read_mps_in_bulk
from daskdecomp.formats.names import PackedNames
from daskdecomp.formats.read import read_model

NAMES = ["x", "y2", "e", "E1", "flow(a-b,1)", "p[1,2]", "café", "a/b", "max", "#k", ".z", "general_x", "u(", "RHS1"]
ODD = [
    *("gen", "end", "st", "free", "inf", "nan", "subject to", "semi-continuous", "lazy constraints", "user cuts"),
    *("+", "-", "->", "<=", "=>", "=", ":", "[", "]", "(", ")", "^", "^ 2", "/", "*", "\\", "$", "$a", "a-b", "c:"),
    *("1e", "1e30", "-1e999", "1D2", "0", "2", ".", "1.2.3", "\n", " ", "\t", "\x0c", "\u2003", "\u2212", "\u017ft"),
    *("RHS", "RANGES", "ENDATA", "QMATRIX", "'MARKER'", "MARKER", "N", "UP", "FR", "BV", "SC", "set", "x", "r0", "obj"),
]


def number(rng):
    value = rng.choice([rng.random(), rng.random() * 10.0 ** rng.randint(-30, 18), float(rng.randint(0, 3))])
    return format(value, rng.choice(["g", ".17g", ".12e", ".3f", ".16E", ".25f", ""]))


def random_lp(rng):
    gurobi = rng.random() < 0.3
    names = rng.sample(NAMES + ["gas-a", "t_01:30", "a->b[c[1]]"] * gurobi, 6)

    def blank():
        return rng.choice([" ", " ", "  ", "\t", "\n", " \\ note\n ", *([] if gurobi else ["", ""])])

    def added(terms):
        signed = [rng.choice(["+", "-", "+ -"]) + blank() + term for term in terms]
        return rng.choice([" ", "\n"]).join(signed).removeprefix(rng.choice(["+", ""]))

    def terms(count, tails=("",)):
        return [rng.choice(["", number(rng) + " "]) + rng.choice(names) + rng.choice(tails) for _ in range(count)]

    def limit(infinite=()):
        return rng.choice([number(rng), "-" + number(rng), "+ " + number(rng), *infinite])

    def row(k):
        label = rng.choice(["", f"r{k}: ", f"r{k}:\n", f"R{k} :", "r0: ", f"{k}a-b: ", "bounds: "])
        body, (low, high) = added(terms(rng.randint(1, 6))), (limit(["-inf", "-1e30"]), limit(["Infinity"]))
        forms = [f"{body} <= {high}", f"{body}\n>{blank()}{low}", f"{body} = {limit()}", f"{low} =< {body} < {high}"]
        return label + rng.choice([*forms, f"{high} >= {body} => {low}", *["== 0"] * bool(label)])

    def bound(name):
        low, high = limit(["-inf"]), limit(["+inf", "1e20"])
        return rng.choice([f"{low} <= {name} <= {high}", f"{name} Free", f"{name} <= {high}", f"{low} < {name}"])

    products = "[ " + added(terms(rng.randint(0, 5), [" ^ 2", " ^2", f" * {names[0]}"])) + " ] / 2"
    objective = terms(rng.randint(0, 5)) + rng.sample([number(rng), number(rng), products], rng.randint(0, 3))
    lines = ["\\ LP format - for model browsing"] * gurobi + [rng.choice(["min", "MAXIMIZE"])]
    lines += [rng.choice(["", "obj: "]) + added(objective), rng.choice(["s.t.", "Subject  To"])]
    lines += [row(k) for k in range(rng.randint(0, 5))] + ["Bounds", *map(bound, rng.sample(names, 3))]
    for header in rng.sample(["Generals", "bin", "semi-continuous"], rng.randint(0, 2)):
        lines += [header, " ".join(rng.sample(names, 2)) if header[0] != "s" else ""]
    return "\n".join([*lines, rng.choice(["End", "End\n", "End\nwell-known notes"])])


def random_mps(rng):
    names, rows = rng.sample(NAMES, 5), ["obj", *(f"r{k}" for k in range(4))]
    named, indent = rng.random() < 0.7, rng.choice([" ", "    ", "\t", ""])
    lines = [rng.choice(["NAME a b", "*SENSE:Maximize", "OBJSENSE\n MAX", "* note", "OBJNAME obj"]), "ROWS", " N obj"]

    def add(*fields):
        lines.append(indent + rng.choice([" ", "  \t"]).join(fields) + rng.choice(["", "", " ", " $ note", "\n*\n"]))

    def add_pairs(start, keys):
        while keys:
            some = [keys.pop() for _ in range(min(len(keys), rng.randint(1, 2)))]
            add(*start, *(word for key in some for word in (key, rng.choice(["", "-"]) + number(rng))))

    for row in rows[1:]:
        lines += ["LAZYCONS"] * (rng.random() < 0.05)
        add(rng.choice("LGEle" + "N" * (row == "r3")), row)
    lines.append("COLUMNS")
    for name in names:
        if rng.random() < 0.3:
            add("m", "'MARKER'", rng.choice(["'INTORG'", "'INTEND'"]))
        add_pairs([name], rng.sample(rows, rng.randint(1, 5)))
    for section, keys in (("RHS", rows), ("RANGES", rows[1:4])):
        lines.append(section)
        add_pairs([section] * named, rng.sample(keys, rng.randint(0, 3)))
    lines.append("BOUNDS")
    for name in rng.sample(names, 3):
        for kind in rng.choice(["LO UP", "UP LO", "UP", "FX", "fr", "MI UP", "PL", "BV", "LI", "UI"]).split():
            value = [rng.choice(["", "-"]) + number(rng)] * (kind not in ("fr", "MI", "PL", "BV"))
            add(kind, *["set"] * named, name, *value)
    if section := rng.choice(["", "QUADOBJ", "QMATRIX", "QSECTION obj"]):
        lines.append(section)
        both = section == "QMATRIX" or (section != "QUADOBJ" and rng.random() < 0.5)
        for pair in rng.sample([(a, b) for k, a in enumerate(names) for b in names[k:]], 4):
            value = number(rng)
            for a, b in sorted({pair, pair[::-1]}) if both else [rng.choice([pair, pair[::-1]])]:
                add(a, b, value)
    return "\n".join([*lines, rng.choice(["ENDATA", "ENDATA\nnotes\n"])])


def spoilt(text, rng):
    lines = text.split("\n")
    k = rng.randrange(len(lines))
    line, action = lines[k], rng.randrange(5)
    cut = rng.randrange(len(line) + 1)
    if action == 0:
        lines[k] = rng.choice(["", rng.choice(lines), line + "\n" + rng.choice(lines), rng.choice(ODD)])
    elif action == 1:
        lines[k : k + 2] = [" ".join(lines[k : k + 2])]
    elif action == 2:
        lines[k] = line[:cut] + rng.choice(["", *ODD]) + line[cut + rng.randint(0, 2) :]
    else:
        lines[k] = line.replace(rng.choice(line.split() or [""]), rng.choice(["", *ODD]), 1)
    return "\n".join(lines)


def exactly(value):
    """Something that compares equal only for the same bits in the same order."""
    if sp.issparse(value):
        return value.shape, exactly(value.indptr), exactly(value.indices), exactly(value.data)
    if isinstance(value, np.ndarray):
        return value.dtype, value.tobytes()
    if hasattr(value, "__dataclass_fields__"):
        return {name: exactly(field) for name, field in vars(value).items()}
    return repr(value) if isinstance(value, float) else value


def outcome(read, path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return exactly(read(path)), sorted(str(warning.message) for warning in caught)


READERS = {
    "lp": (random_lp, read_lp_in_bulk, lp.read_lp_by_line),
    "mps": (random_mps, read_mps_in_bulk, mps.read_mps_by_line),
}


@pytest.mark.parametrize("suffix", READERS)
def test_what_is_read_in_bulk_is_read_the_same_by_line(write, monkeypatch, suffix):
    generate, in_bulk, by_line = READERS[suffix]
    read = Counter()
    for seed in range(600):
        rng, sound = random.Random(seed), seed % 4 == 0
        path = write(f"a.{suffix}", generate(rng) if sound else spoilt(generate(rng), rng))
        monkeypatch.setattr(bulk, "CHUNK", rng.choice([20, 150, 5000, 5000]))
        try:
            found = outcome(in_bulk, path)
        except (bulk.Unusual, InputError):
            continue
        assert found == outcome(by_line, path), seed
        read[sound] += 1
    assert read[True] >= 130 and read[False] >= 50


def test_numbers_are_rounded_as_python_rounds_them():
    rng = random.Random(0)
    texts = [number(rng) for _ in range(20_000)]
    texts += ["9007199254740992", "9007199254740993", "1e22", "1e23", "-0", "4.9e-324", "1e" + "9" * 30, "0e999", "5."]
    sizes = np.array([len(text) for text in texts])
    ends = (np.cumsum(sizes + 1) - 1).astype(np.int32)
    values = bulk.Words(bulk.as_bytes(" ".join(texts)), (ends - sizes).astype(np.int32), ends).numbers()
    assert values.tobytes() == np.array([float(text) for text in texts]).tobytes()


LARGE = {
    "lp": "min\n x\nst\n" + "".join(f" row{k}: x + 2 y{k} >= 1\n" for k in range(12_000)) + "{}end\n",
    "mps": "ROWS\n N c\n G r\nCOLUMNS\n" + "".join(f" column{k} c 1 r 2.5\n" for k in range(12_000)) + "{}ENDATA\n",
}


@pytest.mark.parametrize(
    ("suffix", "unusual", "wrong", "message"),
    [
        ("lp", " last: x + 1 >= 2\n", " last: x >= 1.O\n", "line 12004: expected a new line"),
        ("mps", " $x c 1\n", " x c 1.O\n", "line 12005: '1.O' is not a number"),
    ],
)
def test_a_large_file_is_read_by_line_only_if_unusual_or_wrong(write, monkeypatch, suffix, unusual, wrong, message):
    monkeypatch.setattr(bulk, "LARGE", 2**18)
    usual = read_model(write(f"a.{suffix}", LARGE[suffix].format("")))
    other = read_model(write(f"a.{suffix}", LARGE[suffix].format(unusual)))
    assert isinstance(usual.column_names, PackedNames) and isinstance(other.column_names, list)
    assert sum(other.A.shape) == sum(usual.A.shape) + 1
    names, listed = usual.column_names, other.column_names[: usual.c.size]
    assert (names[-1], names[np.int64(3)], names[5:1:-2], names[9:9]) == (listed[-1], listed[3], listed[5:1:-2], [])
    with pytest.raises(InputError, match=message):
        read_model(write(f"a.{suffix}", LARGE[suffix].format(wrong)))
