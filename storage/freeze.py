"""Write the frozen stores of a new format version.

    python storage/freeze.py storage/v1
    python storage/freeze.py storage/v2 --cones
    python storage/freeze.py storage/files --battery NAME
    python storage/freeze.py storage/files --line NAME
    python storage/freeze.py storage/files --bosvs NAME

A released version's stores are never written again: tests/engine/test_frozen_stores.py shows by them that
old stores still open. The models are small enough to solve on paper, and that test has the answers.
"""

import argparse
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import daskdecomp as ddc


def problem(store: Path) -> ddc.Problem:
    """Three Blocks, a partition a piece: dense and sparse coupling, a local row, Q, and an auxiliary variable."""
    blocks = [
        ddc.Block(ddc.Linear([-3.0, -1.0]), [[1.0, 1.0], [0.0, 0.0]], (0, None), ([[1.0, 0.0]], None, 2)),
        ddc.Block(ddc.Quadratic([[2.0, 1.0], [1.0, 2.0]]) + ddc.Linear([-4.0, -4.0]), sp.csr_array([[1, 1], [0, 0]])),
        ddc.Block(ddc.L1(1.0, of=[[2.0]]) + ddc.NegLog(8.0), [[0.0], [1.0]]),
    ]
    return ddc.Problem.from_blocks(blocks, upper=[6, 2], store=store, partition_size=1)


def scenarios(store: Path) -> ddc.Problem:
    """Order z at 1 a unit, and sell at 3 up to the demands 1 to 8, equally likely. E and T are stored as tiles."""
    count = 8
    E = sp.kron(sp.eye_array(count), np.ones((1, 8)), format="csr")
    upper = np.repeat(np.arange(1, count + 1) / 8, 8)
    block = ddc.Block(ddc.Linear(np.full(8 * count, -3 / count)), None, (0, upper), (E, None, 0), -np.ones((count, 1)))
    return ddc.Problem.from_blocks([block], store=store, shared=ddc.Block(ddc.Linear([1.0]), bounds=(0, None)))


def terms(store: Path) -> ddc.Problem:
    """A group norm, least squares, and the two things that a store leaves out: functions and an operator."""
    smooth = ddc.Smooth(lambda x: (x - 1) @ (x - 1) / 2, lambda x: x - 1)
    blocks = [
        ddc.Block(ddc.GroupL2(2.5, 2) + ddc.LeastSquares(np.eye(2), [3.0, 4.0])),
        ddc.Block(smooth + ddc.Linear([0.0, 0.0]), aslinearoperator(np.ones((1, 2)))),
    ]
    return ddc.Problem.from_blocks(blocks, 4, 4, store)


def cones(store: Path) -> ddc.Problem:
    """A cone of each kind, in a partition each."""
    disc = ddc.SecondOrderCone(of=np.eye(3, 2, -1), shift=[1, 0, 0])
    logarithm = ddc.ExponentialCone(of=[[1, 0], [0, 0], [0, 1]], shift=[0, 1, 0])
    mean = ddc.PowerCone(0.5, of=np.eye(3, 2, -1), shift=[1, 0, 0])
    blocks = [
        ddc.Block(ddc.Linear([-3.0, -4.0]), cones=disc),
        ddc.Block(ddc.Linear([-1.0, 0.0]), [[0.0, 1.0]], cones=logarithm),
        ddc.Block(ddc.Linear([0.0, -1.0]), bounds=(None, 4), cones=mean),
    ]
    return ddc.Problem.from_blocks(blocks, upper=2, store=store, partition_size=1)


def storage_file(path: Path) -> Path:
    """A battery over 24 hours, written as modelling tools do: free variables, and each bound as a row.

    Demand is 1 and costs 1 and 3 by turns. A unit of capacity costs 10, and saves 2 twelve times.
    """
    hours = range(24)
    lines = ["Minimize", " 10 size " + " ".join(f"+ {1 + 2 * (t % 2)} buy{t}" for t in hours), "Subject To"]
    for t in hours:
        lines += [f" balance{t}: buy{t} + level{(t - 1) % 24} - level{t} = 1", f" full{t}: level{t} - size <= 0"]
        lines += [f" empty{t}: level{t} >= 0", f" selling{t}: buy{t} >= 0"]
    names = ["size", *(f"{kind}{t}" for t in hours for kind in ("buy", "level"))]
    path.write_text("\n".join([*lines, "Bounds", *(f" {name} free" for name in names), "End", ""]))
    return path


def from_file(folder: Path, name: str) -> None:
    made = ddc.Problem.read(storage_file(folder / "battery.lp"))
    ddc.solve(made, tol=1e-9).to_zarr(folder / f"{name}-result.zarr")
    ddc.solve(made, tol=1e-9, checkpoint=folder / f"{name}-checkpoint.zarr", max_iter=2)


def line_checkpoint(folder: Path, name: str) -> None:
    """Each hour needs 2.5, at 1, 2 and 3 a unit down a line, or more dearly nearby. Presolve's levels differ on it."""
    hours = range(6)
    costs = " ".join(f"+ wind{t} + 2 coal{t} + 3 gas{t} + 4 oil{t} + 9 shed{t}" for t in hours)
    rows = [f" wind{t} + coal{t} + gas{t} - sent{t} = 0\n sent{t} + oil{t} + shed{t} = 2.5" for t in hours]
    bounds = [f" {kind}{t} <= 1" for t in hours for kind in ("wind", "coal", "oil", "shed")]
    (path := folder / "line.lp").write_text(
        "\n".join(["Minimize", costs, "Subject To", *rows, "Bounds", *bounds, "End\n"])
    )
    ddc.solve(ddc.Problem.read(path), tol=1e-9, checkpoint=folder / f"line-{name}-checkpoint.zarr", max_iter=2)


def bosvs_checkpoint(folder: Path, name: str) -> None:
    made = ddc.Problem.open(Path(__file__).parent / "v1" / "problem.zarr")
    ddc.solve(made, "bosvs-accelerated", checkpoint=folder / f"bosvs-{name}-checkpoint.zarr", max_iter=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--battery", metavar="NAME", help="add a result and a checkpoint of a model file instead")
    parser.add_argument("--line", metavar="NAME", help="add a checkpoint that depends on presolve's level instead")
    parser.add_argument("--bosvs", metavar="NAME", help="add a BOSVS checkpoint of v1/problem.zarr instead")
    parser.add_argument("--cones", action="store_true", help="write only a problem with cones, and its runs")
    arguments = parser.parse_args()
    folder = arguments.folder
    if arguments.battery:
        return from_file(folder, arguments.battery)
    if arguments.line:
        return line_checkpoint(folder, arguments.line)
    if arguments.bosvs:
        return bosvs_checkpoint(folder, arguments.bosvs)
    folder.mkdir(parents=True)
    if not arguments.cones:
        scenarios(folder / "scenarios.zarr")
        terms(folder / "terms.zarr")
    made = (cones if arguments.cones else problem)(folder / "problem.zarr")
    ddc.solve(made, tol=1e-9).to_zarr(folder / "result.zarr")
    ddc.solve(made, tol=1e-9, checkpoint=folder / "checkpoint.zarr", max_iter=2)


if __name__ == "__main__":
    main()
