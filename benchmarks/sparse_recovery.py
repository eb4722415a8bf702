"""The l1 problem with exponential costs, by "auto" and by CVXPY with Clarabel, which is cut off at a ratio.

python benchmarks/sparse_recovery.py [--m 1500] [--n 15000] [--nonzeros 100] [--cutoff 10]
"""

import argparse

import numpy as np
from rivals import timed

import daskdecomp as ddc
from daskdecomp.families import exponential_l1
from daskdecomp.families.sparse import planted_signal


def ours(*sizes):
    ddc.solve(exponential_l1(200, 40, 3))  # load the kernels
    problem = exponential_l1(*sizes)

    def run():
        result = ddc.solve(problem, tol=1e-6)
        return (
            f"{result.status} after {result.iterations} iterations of {result.method}",
            result.objective,
            result.x.compute(),
        )

    return run


def clarabel(*sizes):
    import cvxpy as cp

    catalog = exponential_l1(*sizes)._catalog
    parts, x = [entry.load() for entry in catalog.entries], cp.Variable(catalog.n_variables)
    cost = cp.norm1(x)
    for part in parts:
        for term, columns, _ in part.terms:
            if isinstance(term, ddc.Exp):
                cost += cp.sum(cp.exp(cp.multiply(term.rate, x[part.columns.start + columns])))
    rows = np.hstack([part.A for part in parts]) @ x == catalog.root.row_lower
    model = cp.Problem(cp.Minimize(cost), [rows, x >= -3, x <= 3])

    def run():
        model.solve(solver=cp.CLARABEL, tol_gap_rel=1e-6, tol_gap_abs=1e-6, tol_feas=1e-6)
        return model.status, model.value, x.value

    return run


def describe(name, found, places):
    if found.value is None:
        return f"{name}: no answer after {found.seconds:.1f} s"
    status, objective, x = found.value
    support = np.flatnonzero(np.abs(x) > 1e-4)
    sizes = f"least on it {np.abs(x[places]).min():.1e}, largest off it {np.abs(np.delete(x, places)).max():.1e}"
    verdict = "right" if np.array_equal(support, places) else "WRONG"
    return f"{name}: {status}, {found.seconds:.1f} s, objective {objective:.8g}, support {verdict} ({sizes})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for flag, default in {"--n": 15_000, "--m": 1500, "--nonzeros": 100, "--cutoff": 10}.items():
        parser.add_argument(flag, type=int, default=default)
    options = parser.parse_args()
    sizes, (places, _) = (options.n, options.m, options.nonzeros), planted_signal(options.n, options.nonzeros, 0)
    mine = timed(ours, *sizes)
    print(describe("daskdecomp", mine, places), flush=True)
    theirs = timed(clarabel, *sizes, limit=options.cutoff * mine.seconds)
    print(describe("CVXPY with Clarabel", theirs, places))
    print(f"ratio {'at least ' * (theirs.value is None)}{theirs.seconds / mine.seconds:.1f}")
