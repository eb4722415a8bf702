"""A year of a PyPSA network, from the network to filled tables, by daskdecomp and by each method of HiGHS.

Building the model counts on both sides. Each method of HiGHS runs in its own process, gets the matrices without a
file, and is cut off at a multiple of our time.
"""

import argparse
import logging
import os
import runpy
import time
import warnings
from pathlib import Path

import highspy
import rivals

import daskdecomp as ddc

TOL = 1e-6
INTERIOR = {"run_crossover": "off", "ipm_optimality_tolerance": TOL}
PEERS = {
    "hipo": {"solver": "hipo", **INTERIOR},
    "ipx": {"solver": "ipx", **INTERIOR},
    "simplex": {"solver": "simplex"},
    "pdlp": {"solver": "pdlp", "kkt_tolerance": TOL},
}
build = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "power_system.py"))["build"]


def timed(hours, regions, peer=None, ready=lambda: None):
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore", FutureWarning)
    network = build(hours, regions)
    ready()
    started = time.perf_counter()
    if peer is None:
        _, condition = ddc.interop.optimize_pypsa(network, include_objective_constant=False, tol=TOL)
    else:
        highs = {"solver_name": "highs", "solver_options": PEERS[peer], "io_api": "direct", "log_to_console": False}
        _, condition = network.optimize(include_objective_constant=False, **highs)
    seconds, model = time.perf_counter() - started, network.model
    note = f"{model.nvars:,} variables, {model.ncons:,} rows"
    if peer is None:
        note += f", {model.solver_model.iterations} iterations in {model.solver_model.seconds:.1f} s"
    return seconds, condition, model.objective.value, note


def run_peer(hours, regions, name, pipe):
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # HiGHS prints some of its log whatever it is told
    timed(24, regions, name)  # imports are not timed
    pipe.send(timed(hours, regions, name, ready=lambda: pipe.send(None)))


def show(name, figures, ours):
    seconds, condition, cost, note = figures
    print(f"{name:14} {seconds:7.1f} s {seconds / ours:5.1f}x  {condition}, cost {cost:.7g}  {note}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=int, default=8760)
    parser.add_argument("--regions", type=int, default=3)
    parser.add_argument("--cut-off", type=float, default=4, help="stop HiGHS at this multiple of our time")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    arguments = parser.parse_args()
    size = arguments.hours, arguments.regions
    timed(400, arguments.regions)  # loads the compiled kernels
    ours = timed(*size)
    show("daskdecomp", ours, ours[0])
    for name in arguments.peers:
        if highspy.Highs().setOptionValue("solver", name) != highspy.HighsStatus.kOk:
            print(f"HiGHS {name:8} is not in this build; HiPO needs pip install highspy-extras")
        elif figures := rivals.within(limit := arguments.cut_off * ours[0], run_peer, *size, name):
            show(f"HiGHS {name}", figures, ours[0])
        else:
            print(f"HiGHS {name:8} cut off at {limit:.1f} s, {arguments.cut_off:g}x", flush=True)


if __name__ == "__main__":
    main()
