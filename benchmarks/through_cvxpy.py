"""An allocation model written in CVXPY, solved by daskdecomp and by CVXPY's open solvers.

Each time runs from CVXPY's compiled data to the solver's answer, so it includes our detection of the structure
and leaves out CVXPY's compilation. Each peer runs in its own process, and is cut off at a multiple of our time.
"""

import argparse
import time

import cvxpy as cp
import numpy as np
import rivals
import scipy.sparse as sp

import daskdecomp as ddc

TOL, CHOICES, RESOURCES = 1e-6, 8, 200
PEERS = {
    "HiGHS IPM": (
        "HIGHS",
        {"highs_options": {"solver": "ipm", "run_crossover": "off", "ipm_optimality_tolerance": TOL}},
    ),
    "HiGHS simplex": ("HIGHS", {}),
    "Clarabel": ("CLARABEL", {"tol_gap_rel": TOL, "tol_feas": TOL}),
    "PIQP": ("PIQP", {"eps_abs": TOL, "eps_rel": TOL, "eps_duality_gap_rel": TOL}),
    "SCS": ("SCS", {"eps": TOL}),
    "OSQP": ("OSQP", {"eps_abs": TOL, "eps_rel": TOL, "max_iter": 10**6}),
}


def allocation(jobs):
    """Each job spreads at most one unit over its choices of resource, and resources have capacities."""
    rng, n = np.random.default_rng(0), jobs * CHOICES
    used = rng.random((jobs, RESOURCES)).argsort(axis=1)[:, :CHOICES].ravel()
    demand = sp.csc_array((rng.uniform(0.5, 2, n), used, np.arange(n + 1)), shape=(RESOURCES, n))
    value = rng.uniform(0.5, 1.5, RESOURCES)[used] * rng.lognormal(0, 0.5, n)
    capacity = rng.uniform(0.3, 0.9, RESOURCES) * jobs / RESOURCES
    share = cp.Variable((jobs, CHOICES), nonneg=True)
    flat = cp.vec(share, order="C")
    return cp.Problem(cp.Maximize(value @ flat), [cp.sum(share, axis=1) <= 1, demand @ flat <= capacity])


def timed(jobs, solver, options, compiled=lambda: None):
    model = allocation(jobs)
    data, chain, inverse = model.get_problem_data(solver, solver_opts=options)
    compiled()
    started = time.perf_counter()
    answer = chain.solve_via_data(model, data, solver_opts=options)
    seconds = time.perf_counter() - started
    model.unpack_results(answer, chain, inverse)
    return seconds, model.status, model.value, max(row.violation().max() for row in model.constraints)


def run_peer(jobs, name, pipe):
    pipe.send(timed(jobs, *PEERS[name], compiled=lambda: pipe.send(None)))


def show(name, figures, ours):
    seconds, status, value, violation = figures
    print(f"{name:14} {seconds:7.2f} s {seconds / ours:6.1f}x  {status}, value {value:.3f}, violation {violation:.0e}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=62_500, help="jobs of 8 variables")
    parser.add_argument("--cut-off", type=float, default=30, help="stop a peer at this multiple of our time")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    arguments = parser.parse_args()
    timed(2000, ddc.interop.CvxpySolver(), {})  # loads the compiled kernels
    ours = timed(arguments.jobs, ddc.interop.CvxpySolver(), {"tol": TOL})
    show("daskdecomp", ours, ours[0])
    for name in arguments.peers:
        if figures := rivals.within(arguments.cut_off * ours[0], run_peer, arguments.jobs, name):
            show(name, figures, ours[0])
        else:
            print(f"{name:14} cut off at {arguments.cut_off * ours[0]:.1f} s, {arguments.cut_off:g}x", flush=True)


if __name__ == "__main__":
    main()
