"""Write a model in CVXPY and solve it with daskdecomp, which finds a block for each job."""

import argparse

import cvxpy as cp
import numpy as np

import daskdecomp as ddc


def main(jobs=10_000):
    rng = np.random.default_rng(0)
    value, demand = rng.lognormal(size=(jobs, 5)), rng.uniform(0.5, 2, (jobs, 5))

    share = cp.Variable((jobs, 5), nonneg=True)
    capacity = cp.sum(cp.multiply(demand, share), axis=0) <= 0.1 * jobs
    model = cp.Problem(cp.Maximize(cp.sum(cp.multiply(value, share))), [cp.sum(share, axis=1) <= 1, capacity])
    model.solve(solver=ddc.interop.CvxpySolver(), tol=1e-7)

    print(f"{model.status}: value {model.value:.2f} after {model.solver_stats.num_iters} iterations")
    print(f"The five resources are worth {capacity.dual_value.round(3)} a unit")
    return model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=argparse.SUPPRESS)
    main(**vars(parser.parse_args()))
