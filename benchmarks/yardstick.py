"""Time the four benchmark instances against other solvers, from matrices in memory to x in memory.

The folder holds `instances.py`, which builds the instances and checks answers, and `peers.py`.

    python benchmarks/yardstick.py ../shared/yardstick
"""

import argparse
import functools
import inspect
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.system
import numpy as np
import rivals
from threadpoolctl import threadpool_limits

import daskdecomp as ddc
from daskdecomp.kernels import barrier, products, steps
from daskdecomp.kernels.dense_blocks import DenseBlocks
from daskdecomp.kernels.equilibration import unit_scales
from daskdecomp.kernels.systems import plan_system
from daskdecomp.linalg.schur import Target
from daskdecomp.model.partition import Point

TOL = 1e-6
# The target ratio, and the peer that is fastest on the instance when all of them run to the end.
TARGETS = {
    "allocation": (10, "highs-ipm"),
    "multicommodity": (4, "highs-ipm"),
    "block_qp": (20, "clarabel-faer"),
    "dense_coupling": (30, "clarabel-faer"),
}


def build(args, name):
    sys.path.insert(0, args.folder)
    import instances

    family = instances.FAMILIES[name]
    count = next(iter(inspect.signature(family).parameters.values())).default
    return family(int(count * args.scale), seed=args.seed)


def as_problem(p):
    objective = ddc.Linear(p.c) if p.Q is None else ddc.Linear(p.c) + ddc.Quadratic(p.Q)
    return ddc.Problem.from_blocks(
        [ddc.Block(objective, p.A, p.bounds, None if p.E is None else (p.E, *p.E_range))], *p.A_range
    )


def ours(args, name, threads):
    instance = build(args, name)
    dask.config.set(num_workers=threads)
    rivals.warm_up()

    def run():
        result = ddc.solve(as_problem(instance), tol=TOL)
        passes = sum(count for count, _ in result.timings.values())
        return result.x.compute(), result.status, result.iterations, passes

    return run


def peer(args, name, solver):
    instance = build(args, name)
    import peers

    return functools.partial(peers.PEERS[solver], instance, TOL)


def fastest(function, repeats=5):
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return min(times)


def machine_rates(threads):
    """The floating-point rate in syrk, and the bytes a second read from memory, by so many threads together."""
    panels, vectors = ([np.ones(shape) for _ in range(threads)] for shape in ((500, 2000), 2**25))
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        products = fastest(lambda: list(pool.map(lambda panel: np.dot(panel, panel.T), panels)), 10)
        reads = fastest(lambda: list(pool.map(lambda vector: np.dot(vector, vector), vectors)), 10)
    return threads * panels[0].size * 500 / products, threads * vectors[0].nbytes / reads


def _move(layout, rows):
    v, dv, s, z, aims = (np.ones(size) for size in (layout.scale.size,) * 2 + (layout.bound.size,) * 3)
    step = barrier.Direction(dv, np.ones(rows))
    return layout, barrier.Iterate(v, step.y, s, z), step, aims, barrier.Aim(1.0, 1.0), np.zeros(0)


def _arithmetic(system, part):
    """The operations truly done: `system.operations` weighs those outside BLAS more."""
    if isinstance(system, DenseBlocks):
        return part.A.nnz * (part.A.shape[0] + 2 * system.largest) + part.n * system.largest**2
    return getattr(system, "symbolic", system).operations


def kernel_shares(problem, flops, bandwidth):
    """Run each hot kernel over all partitions on one thread, and set its rate beside the machine's."""
    m, parts = problem.n_coupling, [entry.load() for entry in problem._catalog.entries]
    systems = [plan_system(part, part.Q, 0) for part in parts]
    target = Target(np.zeros(m * m), np.zeros(m), np.zeros(0, np.int32), np.zeros(0, np.int32))
    points = [Point(np.full(part.n, 1e-3), np.ones(part.p)) for part in parts]
    layouts = [barrier.lay_out(part, unit_scales(part)) for part in parts]
    moves = [_move(layout, part.p) for layout, part in zip(layouts, parts, strict=True)]
    cases = list(zip(systems, parts, points, strict=True))
    factors = [system.factorise(part, *point, target) for system, part, point in cases]
    operations = sum(map(_arithmetic, systems, parts))
    vectors = sum(8 * (part.n + part.p) for part in parts)
    rows = sum(12 * part.E.nnz for part in parts)
    coupling = sum(part.A.nbytes if isinstance(part.A, np.ndarray) else 12 * part.A.nnz for part in parts)
    seconds = fastest(lambda: [system.factorise(part, *point, target) for system, part, point in cases], 3)
    if operations > 1e9:
        yield f"Newton matrix {operations / seconds / flops:.0%} of syrk"
    else:
        yield f"Newton matrix {(rows + coupling + vectors) / seconds / bandwidth:.0%} of bandwidth"
    root, solves = Point(np.zeros(0), np.ones(m)), list(zip(cases, factors, strict=True))
    for label, size, function in (
        (
            "block solves",
            rows + 3 * vectors + 2 * sum(f.nbytes for f in factors),
            lambda: [s.solve(p, f, v.x, v.x.copy(), v.y.copy()) for (s, p, v), f in solves],
        ),
        ("products", rows + coupling + 3 * vectors, lambda: [products.products(p, v, root) for _, p, v in cases]),
        ("ratio test", sum(6 * layout.bound.nbytes for layout in layouts), lambda: [steps.reach(*m) for m in moves]),
    ):
        yield f"{label} {size / fastest(function) / bandwidth:.0%} of bandwidth"


def compare(args, name, rates):
    instance, (target, usual) = build(args, name), TARGETS[name]
    # One thread and all cores take turns, so that a drift in the machine's speed touches both.
    counts = (None, 1) if args.details else (None,)
    runs = [[rivals.timed(ours, args, name, threads) for threads in counts] for _ in range(args.repeats)]
    mine = min((turn[0] for turn in runs), key=lambda run: run.seconds)
    x, status, iterations, passes = mine.value
    objective = instance.objective(x)
    print(f"{name}: {status} in {mine.seconds:.2f} s, objective {objective:.7g}, violation {instance.violation(x):.0e}")
    print(f"  {iterations} iterations, {passes / iterations:.1f} passes each, peak {mine.peak_bytes / 1e6:.0f} MB")
    if args.details:
        single = min(turn[1].seconds for turn in runs)
        print(f"  one thread {single:.2f} s: all cores are {single / mine.seconds:.2f} times as fast")
        with threadpool_limits(1):
            print("  " + "; ".join(kernel_shares(as_problem(instance), *rates)))
    best, bound = args.cut_off * target * mine.seconds, "at least "
    import peers

    for solver in dict.fromkeys([usual, *peers.PEERS] if args.all_peers else [usual] * (args.cut_off > 0)):
        if instance.Q is not None and solver.startswith("highs"):
            continue
        run = rivals.timed(peer, args, name, solver, limit=best)
        if run.value is None:
            print(f"  {solver}: no answer after {run.seconds:.1f} s")
            continue
        error, violation = abs(instance.objective(run.value) / objective - 1), instance.violation(run.value)
        print(f"  {solver}: {run.seconds:.1f} s, objective differs by {error:.0e}, violation {violation:.0e}")
        if max(error, violation) <= 10 * TOL:
            best, bound = run.seconds, ""
    print(f"  ratio {bound}{best / mine.seconds:.1f}, target {target}", flush=True)
    return best / mine.seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument("--only", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1, help="multiplies the number of blocks")
    parser.add_argument("--repeats", type=int, default=2, help="our time is the best of this many fresh processes")
    parser.add_argument("--cut-off", type=float, default=3, help="stop a peer at this multiple of the target ratio")
    parser.add_argument("--all-peers", action="store_true", help="run every peer, not only the one known to be fastest")
    parser.add_argument("--no-details", dest="details", action="store_false", help="skip one thread and kernel rates")
    args = parser.parse_args()
    rates, together = machine_rates(1), machine_rates(dask.system.CPU_COUNT)
    for label, (flops, bandwidth) in (("one thread", rates), ("all cores", together)):
        print(f"{label}: syrk {flops / 1e9:.0f} GFLOP/s, memory {bandwidth / 1e9:.0f} GB/s")
    print(f"geometric mean {np.prod([compare(args, name, rates) for name in args.only]) ** (1 / len(args.only)):.1f}")


if __name__ == "__main__":
    main()
