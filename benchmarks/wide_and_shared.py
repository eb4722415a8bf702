"""Wide coupling and two-stage models: time, peak resident memory, and the objective beside its reference.

python benchmarks/wide_and_shared.py chain
python benchmarks/wide_and_shared.py multicommodity
python benchmarks/wide_and_shared.py smps ../shared/data/smps/storm/storm.cor.gz --scenarios 10000
python benchmarks/wide_and_shared.py race ../shared/data/smps/stormg2-1000/stormg2-1000.cor.gz
"""

import argparse
import functools
import tempfile

import numpy as np
import rivals
import scipy.sparse as sp

import daskdecomp as ddc
from daskdecomp.formats.smps import read_smps
from daskdecomp.model.flat import FlatModel


def chain(periods, store):
    """Each period meets its demand from eight plants and a reservoir, whose level ties it to the next."""
    rng, plants = np.random.default_rng(0), 8
    demand = 4 + 2 * np.sin(np.arange(periods) * np.pi / 12) + rng.random(periods)
    costs = np.c_[rng.uniform(1, 10, (periods, plants)), np.zeros(periods), np.full(periods, 0.01)]
    balance = sp.kron(sp.eye_array(periods), np.r_[np.ones(plants), 1, -1][None])
    taken, left = np.eye(plants + 2)[-2:, None]
    level = sp.kron(sp.eye_array(periods), taken) - 0.99 * sp.kron(sp.eye_array(periods, k=-1), left)
    upper = np.tile(np.r_[np.ones(plants), 20, 20], periods)
    block = ddc.Block(ddc.Linear(costs.ravel()), level, (0, upper), (balance, demand, demand))
    return ddc.Problem.from_blocks([block], 0, 0, store)


def within_limit(args, store):
    def run():
        if args.case == "chain":
            problem = chain(100_000, store)
        elif args.case == "multicommodity":
            problem = ddc.families.multicommodity(args.commodities, 88, store=store)
        else:
            problem = ddc.Problem.read(args.path, relax_integers=True, store=store, scenarios=args.scenarios)
        tol, limit = (1e-4, "4GB") if args.case == "multicommodity" else (1e-6, "2GB")
        result = ddc.solve(problem, tol=tol, memory_limit=limit, progress=args.progress)
        sizes = f"{problem.n_variables:,} variables, {problem.n_coupling:,} coupling rows, {problem.n_shared} shared"
        outcome = f"{result.status} at tol {tol:g} in {result.iterations} iterations, objective {result.objective:.10g}"
        error = f" +- {sampling_error(args, result):.5g} (one standard error)" if args.scenarios else ""
        return f"{sizes}: {outcome}{error}, verified {bool(ddc.verify(problem, result))}, limit {limit}"

    return run


def sampling_error(args, result):
    model, costs = read_smps(args.path, args.scenarios), []
    start, width, x = model.stages[0].n_columns, model.stages[1].n_columns, result.x
    for batch in model.batches():
        own = x[start : start + batch.c.size].compute()
        costs.append(args.scenarios * (batch.c * own).reshape(-1, width).sum(axis=1))
        start += batch.c.size
    return np.concatenate(costs).std(ddof=1) / np.sqrt(args.scenarios)


def extensive_form(path):
    model = read_smps(path)
    first, batches = model.root(), list(model.batches())
    second = [sp.vstack([batch.T for batch in batches]), sp.block_diag([batch.E for batch in batches])]
    names = ("c", "row_lower", "row_upper", "lower", "upper")
    vectors = {name: np.concatenate([getattr(stage, name) for stage in (first, *batches)]) for name in names}
    return FlatModel(A=sp.block_array([[first.E, None], second], format="csr"), offset=model.core.offset, **vectors)


def entrant(solver, path):
    model = extensive_form(path)
    rivals.warm_up()
    return functools.partial(solver, model, 1e-6)


def race(args):
    """Everyone gets the extensive form as one matrix; we detect its structure."""
    mine = rivals.timed(entrant, rivals.daskdecomp, args.path)
    print(f"daskdecomp: {mine.value} in {mine.seconds:.1f} s", flush=True)
    for name, solver in {
        "HiGHS simplex": functools.partial(rivals.highs, algorithm="simplex"),
        "HiGHS IPM": functools.partial(rivals.highs, algorithm="ipm"),
        "Clarabel": functools.partial(rivals.clarabel, backend="qdldl"),
    }.items():
        run = rivals.timed(entrant, solver, args.path, limit=args.cut_off * mine.seconds)
        print(
            f"{name}: {run.value or 'cut off'} in {run.seconds:.1f} s, ratio {run.seconds / mine.seconds:.1f}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", choices=["chain", "multicommodity", "smps", "race"])
    parser.add_argument("path", nargs="?")
    parser.add_argument("--scenarios", type=int)
    parser.add_argument("--commodities", type=int, default=4)
    parser.add_argument("--cut-off", type=float, default=3, help="stop a peer at this multiple of our time")
    parser.add_argument("--progress", action="store_true")
    args = parser.parse_args()
    if args.case == "race":
        return race(args)
    with tempfile.TemporaryDirectory() as folder:
        run = rivals.timed(within_limit, args, f"{folder}/problem.zarr")
    print(f"{run.value}; {run.seconds:.1f} s, peak {run.peak_bytes / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
