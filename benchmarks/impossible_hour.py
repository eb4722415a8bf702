"""Plant one impossible hour in a year's PyPSA network, and see how short the reported conflict is."""

import argparse
import runpy
import time
from pathlib import Path

import numpy as np

import daskdecomp as ddc

build = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "power_system.py"))["build"]


def as_problem(model):
    """The same rows and columns, for `verify`."""
    m = model.matrices
    lower, upper = np.where(m.sense == "<", -np.inf, m.b), np.where(m.sense == ">", np.inf, m.b)
    return ddc.Problem.from_matrices(m.c, m.A, lower, upper, (m.lb, m.ub), coupling_rows=[])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=8760)
    parser.add_argument("--regions", type=int, default=3)
    parser.add_argument("--hour", type=int, help="which hour; by default one in the middle")
    parser.add_argument("--load", type=float, default=120_000, help="its load in MW")
    arguments = parser.parse_args()
    network = build(arguments.hours, arguments.regions)
    hour = network.snapshots[arguments.hours // 2 if arguments.hour is None else arguments.hour]
    network.loads_t.p_set.loc[hour, "region 1"] = arguments.load
    started = time.perf_counter()
    _, condition = ddc.interop.optimize_pypsa(network, include_objective_constant=False)
    seconds, result = time.perf_counter() - started, network.model.solver_model
    named = any(str(hour) in line for line in result.conflict)
    confirmed = ddc.verify(as_problem(network.model), result).ok
    print(f"{condition} in {seconds:.1f} s; {len(result.conflict)} lines for a model of {result.row_duals.size:,} rows")
    print(f"{hour} is among them: {named}; verify confirms the certificate: {confirmed}")
    return 0 if named and confirmed and len(result.conflict) <= 20 else 1


if __name__ == "__main__":
    raise SystemExit(main())
