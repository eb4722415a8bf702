"""Time limits and Ctrl-C reach every reader."""

import gzip

import pytest

from daskdecomp.formats import bulk
from daskdecomp.formats.dec import read_dec
from daskdecomp.formats.read import read_model
from daskdecomp.formats.smps import read_smps
from daskdecomp.runtime.watch import Stopped, Watch, watching


def stops(read, after):
    """Whether the reader is still asking, and obeys, once it has been let go on so many times."""
    watch, shown = Watch(), []

    def show(activity):
        shown.append(activity)
        if len(shown) > after:
            watch.interrupt()

    watch.show = show
    with watching(watch), pytest.raises(Stopped, match="interrupted"):
        read()
    return shown == ["reading"] * (after + 1)


@pytest.mark.parametrize("large", [0, 2**40], ids=["in bulk", "by line"])
@pytest.mark.parametrize(("name", "comment"), [("mix.mps", "*"), ("plants.lp", "\\")])
def test_a_long_model_file(samples, write, monkeypatch, large, name, comment):
    monkeypatch.setattr(bulk, "LARGE", large)
    text = (samples / name).read_text() + (comment * 999 + "\n") * 16_000
    assert stops(lambda: read_model(write(name, gzip.compress(text.encode(), 1))), after=50)


def test_one_long_line(write):
    assert stops(lambda: read_model(write("a.lp", "min\n" + "+x" * 120_000 + "\nend")), after=40)


def test_a_long_block_file(samples, write):
    model = read_model(samples / "plants.lp")
    path = write("a.dec", (" " * 999 + "\n") * 4000 + (samples / "plants.dec").read_text())
    assert stops(lambda: read_dec(path, model), after=50)


def test_many_scenarios(samples):
    program = read_smps(samples / "stall.cor", scenarios=10**6)
    assert stops(lambda: [batch.c.size for batch in program.batches()], after=10)
