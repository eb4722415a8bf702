"""The traffic example, on a network whose equilibrium is known in closed form."""

import gzip
import runpy
from pathlib import Path

import numpy as np
import pytest

main = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "traffic_equilibrium.py"))["main"]

# From zone 1 to zone 2, node 4's road takes 1 + v / 10 and node 5's takes 2 + (v / 5)^4. The shortcut through
# zone 3 is closed to through traffic, and nothing reaches node 6.
NETWORK = """<NUMBER OF NODES> 6
<FIRST THRU NODE> 4
<END OF METADATA>
~ tail head capacity length time b power speed toll type ;
1 4 10 1 1 1 1 0 0 1 ;
4 2 1 1 0 0.15 4 0 0 1 ;
1 5 5 1 2 0.5 4 0 0 1 ;
5 2 1 1 0 0 0 0 0 1 ;
1 3 1 1 0.5 0 0 0 0 1 ;
3 2 1 1 0.25 0 0 0 0 1 ;
6 2 1 1 1 0.15 4 0 0 1 ;
"""
TRIPS = "<END OF METADATA>\nOrigin 1\n 1 : 7.0; 2 : 25.0; 3 : 2.0;\nOrigin 2\n\nOrigin 3\n 2 : 4.0;\n"


def write(folder, trips=TRIPS):
    (folder / "Tiny_net.tntp.gz").write_bytes(gzip.compress(NETWORK.encode()))
    (folder / "Tiny_trips.tntp.gz").write_bytes(gzip.compress(trips.encode()))


def test_both_roads_take_the_same_time(tmp_path):
    write(tmp_path)
    result = main([str(tmp_path), "--tol", "1e-8", "--distance-weight", "0.5", "--out", str(tmp_path / "flows.csv")])
    assert result.status == "optimal"
    assert result.objective == pytest.approx(40 + 11 + 1 + 1 + 0.5 * 56, rel=1e-7)
    flows = np.loadtxt(tmp_path / "flows.csv", delimiter=",", skiprows=1)[:, 2]
    assert flows == pytest.approx([20, 20, 5, 5, 2, 4, 0], abs=1e-3)


def test_a_trip_that_cannot_be_made_is_named(tmp_path, capsys):
    write(tmp_path, TRIPS + " 1 : 1.0;\n")
    with pytest.raises(SystemExit):
        main([str(tmp_path / "Tiny_net.tntp.gz")])
    assert "zone 3 has trips to zone 1" in capsys.readouterr().err


def test_sioux_falls_reaches_its_published_objective(shared):
    assert main([str(shared / "data" / "tntp" / "SiouxFalls")]).objective == pytest.approx(4231335.287, rel=1e-5)
