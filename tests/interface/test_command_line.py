"""The commands, as a user types them."""

import csv
import inspect
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr

import daskdecomp as ddc
from daskdecomp.cli import main

SAMPLES = Path(__file__).parents[1] / "formats" / "samples"
MODEL = """Maximize
 profit: 3 tables + 2 chairs + 1
Subject To
 wood: 2 tables + chairs <= 10
 hours: tables + chairs <= 8
End
"""
COMMAND = [sys.executable, "-m", "daskdecomp"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in an empty directory that holds model.lp; give its exit code, output and error lines."""
    monkeypatch.chdir(tmp_path)
    Path("model.lp").write_text(MODEL)

    def run(line, *more):
        code = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        return (
            code,
            json.loads(out) if "--json" in line and out else out,
            [e for e in err.splitlines() if "Compil" not in e],
        )

    return run


def table(path):
    with open(path, encoding="utf-8", newline="") as file:
        return {name: float(value) for name, value in list(csv.reader(file))[1:]}


def test_an_infeasible_model_gets_its_conflict_printed(run):
    Path("short.lp").write_text("Minimize\n x\nSubject To\n need: x + y >= 9\nBounds\n x <= 4\n y <= 3\nEnd\n")
    conflict = ["row need >= 9", "variable x <= 4", "variable y <= 3"]
    assert sorted(run("solve short.lp --json")[1]["conflict"]) == conflict
    code, out, _ = run("solve short.lp")
    assert code == 1 and sorted(map(str.strip, out.split("  conflict")[1].splitlines())) == conflict
    assert run("solve model.lp --json")[1]["conflict"] == []


def test_solve_prints_the_answer_and_keeps_progress_apart(run):
    code, out, err = run("solve model.lp --tol 1e-11")
    assert code == 0 and "optimal" in out and out.split("objective")[1].split()[0] == "19"
    assert "objective" in err[0] and [int(line.split()[0]) for line in err[1:]] == list(range(1, len(err)))
    code, facts, err = run("solve model.lp --json --quiet")
    assert (code, facts["status"], err) == (0, "optimal", [])
    assert facts["objective"] == pytest.approx(19) and facts["gap"] <= facts["tol"] == 1e-6


def test_outputs_keep_the_names_and_the_order(run):
    assert run("solve model.lp --tol 1e-9 --out x.csv --duals y.csv")[0] == 0
    assert list(table("x.csv").items()) == [("tables", pytest.approx(2)), ("chairs", pytest.approx(6))]
    assert table("y.csv") == pytest.approx({"wood": 1, "hours": 1})
    for _ in range(2):
        assert run("solve model.lp --tol 1e-9 --out r.zarr --overwrite")[0] == 0
    saved = zarr.open_group("r.zarr", mode="r")
    assert dict(zip(saved["column_names"][:], saved["x"][:], strict=True)) == table("x.csv")
    assert list(saved["row_names"][:]) == ["wood", "hours"]
    ddc.solve(ddc.families.allocation(3)).to_zarr("r.zarr", overwrite=True)
    assert "column_names" not in zarr.open_group("r.zarr", mode="r")


def test_names_stay_text_in_csv(run):
    names = ["=1+1", "@SUM(A1)", "-2", "'q", 'a,"b', "größe", "007"]
    columns = "".join(f" {name} cost 1 total 1\n" for name in names)
    Path("m.mps").write_text(f"NAME\nROWS\n N cost\n G total\nCOLUMNS\n{columns}RHS\n B total 7\nENDATA\n", "utf-8")
    assert run("solve m.mps --out x.csv")[0] == 0
    assert list(table("x.csv")) == [f"'{name}" for name in names[:4]] + names[4:]
    assert '"007",' in Path("x.csv").read_text("utf-8")


def test_shared_variables_of_a_store_reach_the_csv(run):
    block = ddc.Block(ddc.Quadratic([1.0]), constraints=([[1]], 2, 2), shared=[[1]])
    ddc.Problem.from_blocks([block], shared=ddc.Block(ddc.Quadratic([3.0])), store="p.zarr")
    assert run("solve p.zarr --out x.csv")[0] == 0
    assert table("x.csv") == pytest.approx({"x0": 1.5, "z0": 0.5}, abs=1e-5)


def test_other_statuses_exit_with_1(run):
    code, facts, _ = run("solve model.lp --json --max-iter 1 --checkpoint saved.zarr")
    assert (code, facts["status"], facts["iterations"]) == (1, "iteration_limit", 1)
    code, _, err = run("solve model.lp --checkpoint saved.zarr")
    assert (code, err[1].split()[0]) == (0, "2")
    Path("bad.lp").write_text(MODEL.replace("End", " order: tables >= 6\nEnd"))
    code, facts, _ = run("solve bad.lp --json --out r.zarr")
    assert (code, facts["status"], facts["objective"]) == (1, "infeasible", None) and "wood" in facts["message"]
    assert run("verify bad.lp r.zarr")[0] == 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("solve", "PATH"),
        ("solve model.lp --tolerance 1", "--tolerance"),
        ("solve absent.mps", "absent.mps"),
        ("solve absent.zarr", "nothing there"),
        ("solve . --json", "not a daskdecomp store"),
        ("solve model.lp --tol 0", "--tol"),
        ("solve model.lp --max-iter 1.5", "invalid integer"),
        ("solve model.lp --max-iter -1", "max_iter"),
        ("solve model.lp --method interior", "interior-point"),
        ("solve model.lp --memory-limit lots", "--memory-limit"),
        ("solve model.lp --memory-limit 1MB", "would do"),
        ("solve model.lp --workers 0", "--workers"),
        ("solve model.lp --workers 2 --scheduler ADDRESS", "not allowed"),
        ("solve model.lp --scenarios 5", "SMPS"),
        ("solve model.lp --seed 5", "--scenarios"),
        ("solve model.lp --warm-start absent.zarr", "absent.zarr"),
        ("solve model.lp --out x.txt", ".zarr or .csv"),
        ("solve model.lp --out absent/x.csv", "cannot write"),
        ("solve model.lp --out model.lp/r.zarr", "model.lp/r.zarr"),
        ("solve model.lp --out x.csv --duals x.csv", "taken"),
        ("solve model.lp --out r.zarr --checkpoint r.zarr", "taken"),
        ("solve model.lp --plot run.doc", ".png"),
        ("convert model.lp model.mps", "Zarr stores only"),
        ("generate allocation p.zarr --jobs 0", "jobs"),
        ("generate nothing p.zarr", "allocation"),
        ("verify model.lp x.csv", "--out FILE.zarr"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(run, line, cause):
    code, out, err = run(line)
    assert (code, out, len(err)) == (2, "", 1) and err[0].startswith("daskdecomp: error: ") and cause in err[0]
    assert os.listdir() == ["model.lp"]


def test_existing_outputs_are_refused_before_the_solve(run, monkeypatch):
    run("convert model.lp p.zarr")
    run("solve p.zarr --out r.zarr")
    Path("x.csv").write_text("mine")
    Path("folder.csv").mkdir()
    monkeypatch.setattr("daskdecomp.solving.solve", lambda *given, **named: pytest.fail("it solved"))
    for flags in ("--out x.csv", "--out r.zarr", "--out p.zarr --overwrite", "--out folder.csv --overwrite"):
        assert run(f"solve model.lp {flags}")[0] == 2
    assert Path("x.csv").read_text() == "mine" and ddc.verify("p.zarr", "r.zarr")


def test_a_warning_is_one_line(run):
    Path("odd.lp").write_text(MODEL.replace("End", "Bounds\n tabels <= 1\nEnd"))
    code, _, err = run("solve odd.lp -q")
    assert (code, len(err)) == (0, 1) and err[0].startswith("daskdecomp: warning: odd.lp, line 7")


def test_convert_inspect_and_verify(run):
    reading = [SAMPLES / "plants.lp", "p.zarr", "--dec", SAMPLES / "plants.dec"]
    assert "--relax-integers" in run("convert", *reading)[2][0]
    assert run("convert --relax-integers", *reading)[0] == 0
    assert "already exists" in run("convert --relax-integers", *reading)[2][0]
    assert "is a store" in run("solve p.zarr --dec model.dec")[2][0]
    facts = run("inspect p.zarr --json")[1]
    assert [facts[key] for key in ("n_variables", "n_blocks", "n_coupling", "n_shared")] == [5, 2, 1, 1]
    assert (facts["method"], facts["coupling_system"]) == ("interior-point", "dense")
    assert "too small" in run("inspect p.zarr --memory-limit 1MB")[1]
    run("solve model.lp --out r.zarr")
    assert run("verify model.lp r.zarr --json")[1]["ok"] is True
    code, out, _ = run("verify p.zarr r.zarr")
    assert code == 1 and "another problem" in out
    chunk = Path("r.zarr/x/c/0")
    chunk.write_bytes(np.ones(2).tobytes() + chunk.read_bytes()[16:])
    assert run("verify model.lp r.zarr")[0] == 2


def test_inspect_explains_a_wide_coupling(run):
    run("generate allocation p.zarr --jobs 2e3 --resources 30000 --choices 2")
    facts = run("inspect p.zarr --json")[1]
    assert facts["coupling_system"] == "sparse" and "nonzero" in facts["coupling_reason"]
    assert facts["least_memory"] <= facts["predicted_memory"] < 8 * 30000**2


def test_scenarios_are_sampled_by_seed(run):
    found = [run(f"solve --json --scenarios 20 --seed {seed}", SAMPLES / "stall.cor")[1] for seed in (1, 1, 2)]
    assert found[0]["n_blocks"] == 20 and found[0]["objective"] == found[1]["objective"] != found[2]["objective"]


@pytest.mark.parametrize("name", ddc.families.__all__)
def test_generate_gives_each_family_its_sizes(run, name):
    family = getattr(ddc.families, name)
    defaults = {key: p.default for key, p in inspect.signature(family).parameters.items() if type(p.default) is int}
    sizes = {key: min(value, max(12, value // 1000)) for key, value in defaults.items()} | {"seed": 3}
    flags = " ".join(f"--{key.replace('_', '-')} {value}" for key, value in sizes.items())
    assert run(f"generate {name} p.zarr {flags}")[0] == 0
    first = [ddc.solve(problem, max_iter=1).objective for problem in (ddc.Problem.open("p.zarr"), family(**sizes))]
    assert first[0] == pytest.approx(first[1], rel=1e-9)


def test_demo_cleans_up_and_draws(run):
    pytest.importorskip("matplotlib")
    code, facts, _ = run("demo --jobs 500 --json --scratch temporary --plot run.png")
    assert (code, facts["n_variables"], os.listdir("temporary")) == (0, 4000, [])
    assert run("inspect model.lp --plot blocks.svg")[0] == 0
    assert Path("run.png").read_bytes().startswith(b"\x89PNG") and "<svg" in Path("blocks.svg").read_text()


@pytest.mark.parametrize("words", [["--help"], ["solve", "--help"], ["--version"]])
def test_help_loads_no_numeric_library(words):
    done = subprocess.run([sys.executable, "-X", "importtime", *COMMAND[1:], *words], capture_output=True, text=True)
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "daskdecomp" in done.stdout and "argparse" in loaded
    assert not loaded & {"numpy", "scipy", "numba", "dask", "zarr", "rich"}


@pytest.mark.slow
def test_workers_give_one_clean_answer(run):
    done = subprocess.run([*COMMAND, "solve", "model.lp", "--workers", "2", "--json", "-q"], capture_output=True)
    assert done.returncode == 0 and json.loads(done.stdout)["objective"] == pytest.approx(19)
    assert [line for line in done.stderr.splitlines() if b"Compiling" not in line] == []


@pytest.mark.slow
def test_a_running_scheduler(run, cluster_client):
    code, facts, _ = run("solve model.lp --json --out x.csv --scheduler", cluster_client.scheduler.address)
    assert code == 0 and facts["objective"] == pytest.approx(19) and len(table("x.csv")) == 2


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_gives_the_best_iterate(run):
    def listen():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    words = [*COMMAND, "demo", "--jobs", "40000", "--tol", "1e-12", "--json"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, preexec_fn=listen) as child:
        next(line for line in child.stderr if "objective" in line)
        child.send_signal(signal.SIGINT)
        out, err = child.communicate()
    assert (child.returncode, json.loads(out)["status"]) == (1, "interrupted") and "Traceback" not in err
