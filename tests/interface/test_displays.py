"""What users see: summaries, pictures, progress and the notice that kernels are compiling."""

import io
import subprocess
import sys
import types

import numpy as np
import pytest

import daskdecomp as ddc
from daskdecomp.display import pattern
from daskdecomp.result import Record
from daskdecomp.run.progress import reporter


@pytest.fixture(scope="module")
def problem():
    return ddc.families.allocation(1200, resources=10, choices=2)


def test_summaries_give_the_sizes_and_the_outcome(problem):
    result = ddc.solve(problem)
    for text in (repr(problem), problem._repr_html_()):
        assert "2,400" in text and "1,200, the largest of 2 variables" in text
    for text in (repr(result), result._repr_html_()):
        assert "optimal" in text and f"{result.objective:.10g}" in text and f"{result.iterations} iterations" in text


def test_names_stay_text(tmp_path):
    name = "<img/src=x>\x1b[2J"
    (tmp_path / "m.mps").write_text(f"NAME\nROWS\n N c\n L {name}\nCOLUMNS\n x {name} 1\nRHS\n B {name} -1\nENDATA\n")
    result = ddc.solve(ddc.Problem.read(tmp_path / "m.mps"))
    assert "&lt;img/src=x&gt;" in result._repr_html_() and "<img" not in result._repr_html_()
    assert "<img/src=x>" in repr(result) and "\x1b" not in repr(result)


def test_the_picture_of_a_run_holds_its_history(problem, tmp_path):
    pytest.importorskip("matplotlib")
    result = ddc.solve(problem)
    errors, times = result.plot(tmp_path / "run.png").axes
    np.testing.assert_array_equal(errors.lines[0].get_ydata(), [record.gap for record in result.history])
    assert sum(bar.get_width() for bar in times.patches) == pytest.approx(result.seconds)
    assert not ddc.solve(problem, max_iter=0).plot(tmp_path / "none.png").axes[0].lines[0].get_ydata().size


def test_the_picture_of_a_problem_puts_blocks_in_order(tmp_path):
    pytest.importorskip("matplotlib")
    problem = ddc.Problem.from_matrices(np.ones(4), [[0, 1, 0, 1], [1, 1, 0, 0], [1, 0, 1, 0]], 0, coupling_rows=[1])
    coupling, blocks = (image.get_array() for image in problem.plot(tmp_path / "blocks.png").axes[0].images)
    assert (coupling.tolist(), blocks.tolist()) == ([[1, 0, 1, 0]], [[1, 1, 0, 0], [0, 0, 1, 1]])
    assert not ddc.Problem.from_blocks([ddc.Block(ddc.Linear([1]))]).plot(tmp_path / "empty.png").axes[0].images


def test_a_large_problem_is_drawn_from_its_first_blocks(problem):
    found = pattern.sample(problem._catalog)
    assert found.blocks < problem.n_blocks and found.columns == 2 * found.blocks == found.A.sum()


def test_the_library_is_quiet_unless_asked(problem, capsys):
    ddc.solve(problem)
    assert capsys.readouterr() == ("", "")
    result = ddc.solve(problem, progress=True)
    out, err = capsys.readouterr()
    assert (out, len(err.splitlines()), "\x1b" in err) == ("", 1 + result.iterations, False)


def test_a_long_run_prints_few_lines_and_its_last(capsys):
    with reporter(True, 1e-6) as show:
        for iteration in range(1, 5001):
            show(Record(iteration, 1.0, np.nan, np.inf, 0.0, 0.0, 1.0, 0.0))
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) < 200 and lines[-1].split()[0] == "5000"


def test_a_terminal_gets_one_live_line(problem, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    result = ddc.solve(problem, progress=True)
    assert f"iteration {result.iterations} " in screen.getvalue() and screen.getvalue().count("\n") == 1


def test_a_notebook_gets_one_updated_output(problem, monkeypatch):
    shown = []

    def display(bundle, raw, display_id):
        return types.SimpleNamespace(update=lambda bundle, raw: shown.append(bundle))

    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=display))
    ddc.solve(problem, progress=False)
    assert not shown
    result = ddc.solve(problem)
    assert shown[-1]["text/plain"].splitlines()[1].split()[0] == str(result.iterations)
    assert '<progress value="1.000"' in shown[-1]["text/html"]


@pytest.mark.slow
def test_compiling_is_announced_once_and_a_cache_hit_is_not(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    code = "import daskdecomp as d; d.Problem.from_blocks([d.Block(constraints=([[1, 1]], 0, 1))])"
    said = [subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True) for _ in range(2)]
    assert [run.stderr.count("Compiling") for run in said] == [1, 0] and said[0].stdout == ""
