"""Two block-structured conic families, against Clarabel, SCS and ECOS; or one of them under a memory limit.

    python benchmarks/cone_ratios.py                                  # 500,000 variables each
    python benchmarks/cone_ratios.py --variables 50e3                 # a short run
    python benchmarks/cone_ratios.py fair --variables 20e6 --limit 2GB

Each solver is timed in a process of its own, from its input in memory to its answer. A peer is cut off at six times
our time. Its answer is right if it says so, and its objective is within 1e-5 of ours, which `verify` has confirmed.
ECOS is left out unless you have installed it.
"""

import argparse
import importlib.util
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from out_of_core import peak_bytes
from rivals import timed

import daskdecomp as ddc
from daskdecomp.engine.memory import parse_size

TOL, CUT_OFF, TARGET = 1e-6, 6, 5
BATCH = 20_000


def portfolios(variables, assets=1000, held=50, factors=10):
    """Each portfolio chooses among some assets under a limit on its risk. Their purchases of each are limited."""
    rng, count = np.random.default_rng(0), variables // held
    exposure, specific = rng.normal(0, 0.05, (factors, assets)), rng.uniform(0.1, 0.4, assets)
    exposure[0] += 0.1
    mean = 0.02 + 0.2 * specific * rng.random(assets)

    def block(k):
        own = rng.random((k, assets)).argpartition(held, axis=1)[:, :held]
        entries = np.zeros((k, 1 + factors + held, held))
        entries[:, 1 : 1 + factors] = exposure[:, own].transpose(1, 0, 2)
        entries[:, 1 + factors + np.arange(held), np.arange(held)] = specific[own]
        M = sp.bsr_array((entries, np.arange(k), np.arange(k + 1))).tocsr()
        M.eliminate_zeros()
        limits = np.c_[rng.uniform(0.11, 0.16, k), np.zeros((k, factors + held))]
        return ddc.Block(
            ddc.Linear(-(mean[own] + rng.normal(0, 0.005, own.shape)).ravel()),
            coupling=sp.csc_array((np.ones(own.size), own.ravel(), np.arange(own.size + 1)), (assets, own.size)),
            bounds=(0, None),
            constraints=(sp.kron(sp.eye_array(k), np.ones((1, held)), format="csr"), 1, 1),
            cones=ddc.SecondOrderCone(1 + factors + held, of=M, shift=limits.ravel()),
        )

    return map(block, _batches(count, BATCH // held)), np.full(assets, 3.0 * count / assets)


def fair(variables, links=1000, routes=19, hops=3):
    """Each user spreads traffic over routes of a few links. The weighted logarithms of their rates are maximised."""
    rng, count = np.random.default_rng(0), variables // (routes + 1)

    def block(k):
        is_route, n = np.tile(np.arange(routes + 1) < routes, k), k * (routes + 1)
        used = rng.integers(0, links, hops * routes * k), np.repeat(np.flatnonzero(is_route), hops)
        rows = 3 * np.repeat(np.arange(k), routes + 1) + 2 * is_route  # (utility, 1, rate) lies in the cone
        M = sp.csr_array((np.where(is_route, rng.uniform(0.5, 1.5, n), 1), (rows, np.arange(n))), (3 * k, n))
        return ddc.Block(
            ddc.Linear(np.where(is_route, rng.uniform(0, 0.2, n), -rng.uniform(0.5, 2, n))),
            coupling=sp.csc_array((np.ones(used[0].size), used), (links, n)),
            bounds=(np.where(is_route, 0, -np.inf), None),
            cones=ddc.ExponentialCone(of=M, shift=np.tile([0.0, 1.0, 0.0], k)),
        )

    capacity = rng.uniform(1, 5, links) * count / links
    return map(block, _batches(count, BATCH // (routes + 1))), capacity


FAMILIES = {"portfolios": portfolios, "fair": fair}


def _batches(count, size):
    return (min(size, count - start) for start in range(0, count, size))


def ours(family, variables):
    for name in FAMILIES:  # load the kernels, as any earlier solve would have
        blocks, upper = FAMILIES[name](5000)
        ddc.solve(ddc.Problem.from_blocks(blocks, upper=upper), max_iter=8).x.compute()
    blocks, upper = FAMILIES[family](variables)
    blocks = list(blocks)

    def run():
        started, cpu = time.perf_counter(), time.process_time()
        result = ddc.solve(problem := ddc.Problem.from_blocks(blocks, upper=upper), tol=TOL)
        result.x.compute()
        spent = time.perf_counter() - started, time.process_time() - cpu
        return (
            result.status == "optimal" and bool(ddc.verify(problem, result)),
            result.objective,
            result.iterations,
            *spent,
        )

    return run


def standard_form(family, variables):
    """c, G and h with h - G x in the cones, the numbers of equations and of inequalities, and the other cones."""
    blocks, upper = FAMILIES[family](variables)
    blocks = list(blocks)
    c = np.concatenate([block.objective.c for block in blocks])
    bounded = np.concatenate([np.broadcast_to(block.bounds[0], block.objective.c.shape) for block in blocks]) == 0
    budgets = [block.constraints[0] for block in blocks if block.constraints]
    E = sp.block_diag(budgets) if budgets else sp.csr_array((0, c.size))
    A, M = sp.hstack([block.coupling for block in blocks]), sp.block_diag([block.cones.of for block in blocks])
    G = sp.csc_matrix(sp.vstack([E, A, -sp.eye_array(c.size, format="csr")[bounded], -M]))
    h = np.concatenate([np.ones(E.shape[0]), upper, np.zeros(bounded.sum()), *(block.cones.shift for block in blocks)])
    size = getattr(blocks[0].cones, "size", None)
    cones = {"q": [size] * (M.shape[0] // size), "e": 0} if size else {"q": [], "e": M.shape[0] // 3}
    return c, G, h, E.shape[0], int(upper.size + bounded.sum()), cones


def clarabel(c, G, h, equations, inequalities, cones, backend="qdldl"):
    import clarabel as peer

    settings = peer.DefaultSettings()
    settings.verbose, settings.direct_solve_method = False, backend
    settings.tol_feas = settings.tol_gap_rel = settings.tol_gap_abs = TOL
    listed = [peer.ZeroConeT(equations), peer.NonnegativeConeT(inequalities), *map(peer.SecondOrderConeT, cones["q"])]
    listed += [peer.ExponentialConeT() for _ in range(cones["e"])]
    found = peer.DefaultSolver(sp.csc_matrix((c.size,) * 2), c, G, h, listed, settings).solve()
    return str(found.status) == "Solved", found.obj_val


def scs(c, G, h, equations, inequalities, cones):
    import scs as peer

    listed = {"z": equations, "l": inequalities, "q": cones["q"], "ep": cones["e"]}
    info = peer.solve({"A": G, "b": h, "c": c}, listed, eps_abs=TOL, eps_rel=TOL, verbose=False)["info"]
    return info["status"] == "solved", info["pobj"]


def ecos(c, G, h, equations, inequalities, cones):
    import ecos as peer

    order, last = np.arange(h.size), h.size - 3 * cones["e"]
    order[last:] = order[last:].reshape(-1, 3)[:, [0, 2, 1]].ravel()
    rest, fixed = order[equations:], (G[:equations], h[:equations]) if equations else ()
    options = {"feastol": TOL, "abstol": TOL, "reltol": TOL, "verbose": False}
    info = peer.solve(c, G[rest], h[rest], {"l": inequalities, **cones}, *fixed, **options)["info"]
    return info["exitFlag"] == 0, info["pcost"]


PEERS = {
    "clarabel": (clarabel,),
    "clarabel with faer": (clarabel, "faer"),
    "scs": (scs,),
    "ecos": (ecos,),
}


def theirs(name, family, variables):
    (solver, *options), form = PEERS[name], standard_form(family, variables)

    def run():
        cpu = time.process_time()
        return *solver(*form, *options), time.process_time() - cpu

    return run


def compare(family, variables, peers):
    right, objective, iterations, seconds, cpu = timed(ours, family, variables).value
    print(
        f"{family}, {variables:,} variables: {seconds:.1f} s ({cpu:.1f} s of CPU), {iterations} iterations", flush=True
    )
    best = np.inf
    for name in peers:
        if importlib.util.find_spec(name.split()[0]) is None:
            print(f"  {name:20}is not installed")
            continue
        found = timed(theirs, name, family, variables, limit=CUT_OFF * seconds)
        solved, value, spent = found.value or (False, np.nan, np.nan)
        agrees = solved and abs(value - objective) <= 1e-5 * (1 + abs(objective))
        cut_off = found.seconds >= CUT_OFF * seconds
        best = min(best, found.seconds) if agrees or cut_off else best
        note = "cut off" if cut_off else f"{'right' if agrees else 'no right answer'}, {spent:.1f} s of CPU"
        print(f"  {name:20}{found.seconds / seconds:5.1f} times our time, {note}", flush=True)
    return right and best >= TARGET * seconds


def within_limit(family, variables, limit):
    with tempfile.TemporaryDirectory() as folder:
        blocks, upper = FAMILIES[family](variables)
        problem = ddc.Problem.from_blocks(blocks, upper=upper, store=Path(folder) / "problem.zarr")
        result = ddc.solve(problem, tol=TOL, memory_limit=limit, scratch=folder, progress=True)
        verified = bool(ddc.verify(problem, result))
    print(f"{family}, {problem.n_variables:,} variables: {result.status} after {result.iterations} iterations")
    print(f"{result.seconds:.0f} s, verified: {verified}, peak memory {peak_bytes() / 1e6:,.0f} MB")
    return result.status == "optimal" and verified and peak_bytes() <= parse_size(limit, "--limit")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("family", nargs="?", choices=list(FAMILIES))
    parser.add_argument("--variables", type=lambda text: int(float(text)), default=500_000)
    parser.add_argument("--limit", help="solve from a store within this much memory, with no peers")
    parser.add_argument("--peers", nargs="*", choices=list(PEERS), default=list(PEERS))
    args = parser.parse_args()
    met = [
        within_limit(name, args.variables, args.limit) if args.limit else compare(name, args.variables, args.peers)
        for name in ([args.family] if args.family else FAMILIES)
    ]
    sys.exit(not all(met))
