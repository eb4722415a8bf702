"""Seconds to a relative objective error of 1e-4 on the deblurring and parallel MRI examples.

    python benchmarks/image_reconstruction.py [deblurring] [parallel_mri] [--side 256] [--search]

All solvers use the same operators. Our times include building the problem, and start from zero with default
settings. The baselines start from the picture that the data give, their parameters are the best of a grid
(--search runs it, with PyProximal's other solvers), and the time spent judging their iterates is left out.
A run is cut off at a multiple of our best time, and is then shown with ">".
"""

import argparse
import contextlib
import functools
import importlib
import itertools
import sys
import time
from pathlib import Path

import numpy as np
import pylops
import pyproximal
from pyproximal.optimization import primal, primaldual
from scipy.sparse.linalg import LinearOperator, cg
from threadpoolctl import threadpool_limits

import daskdecomp as ddc

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))

ERROR, FOREVER = 1e-4, 10**6
# The exact ADMM's rho; PrimalDual's tau, and the share of its dual step that goes to the differences.
TUNED = {"deblurring": (5e-4, 50, 0.15), "parallel_mri": (1e-3, 60, 0.3)}


class Finished(Exception):
    pass


class Watch:
    """Times a baseline, looking at every few iterates with the clock stopped."""

    def __init__(self, experiment, optimum, limit, every):
        self.experiment, self.optimum, self.limit, self.every = experiment, optimum, limit, every
        self.seconds, self.error, self.count, self.resumed = 0.0, np.inf, 0, time.perf_counter()

    def __call__(self, u):
        self.count += 1
        if self.count % self.every == 0:
            self.seconds += time.perf_counter() - self.resumed
            self.error = self.experiment.objective(u) / self.optimum - 1
            if self.error <= ERROR or self.seconds > self.limit:
                raise Finished
            self.resumed = time.perf_counter()


def exact_admm(e, watch, rho):
    """The paper's baseline: conjugate gradients from the last u until the subproblem's gradient is below 1e-6."""
    u, data = e.before.ravel(), e.F.rmatvec(e.f)
    w, z = e.D @ u, e.W @ u
    p, q = np.zeros_like(w), np.zeros_like(z)
    system = LinearOperator(e.W.shape, lambda x: e.F.rmatvec(e.F @ x) + rho * (e.D.rmatvec(e.D @ x) + x), dtype=float)
    while True:
        u, _ = cg(system, data + rho * (e.D.rmatvec(w - p) + e.W.rmatvec(z - q)), u, rtol=0, atol=1e-6)
        p, q = (p + e.D @ u).reshape(-1, 2), q + e.W @ u
        w = (p * (1 - 1 / np.maximum(np.hypot(*p.T) * rho / e.tv, 1))[:, None]).ravel()
        z = q - np.clip(q, -e.sparsity / rho, e.sparsity / rho)
        p, q = p.ravel() - w, q - z
        watch(u)


def as_pylops(operator):
    return pylops.FunctionOperator(operator.matvec, operator.rmatvec, *operator.shape)


def pyproximal_parts(e, scale):
    """The wavelet term, the total variation of scale * D u, and that operator in the layout that L21 wants."""
    D = pylops.FunctionOperator(
        lambda x: (e.D @ (scale * x)).reshape(-1, 2).T.ravel(),
        lambda y: scale * e.D.rmatvec(y.reshape(2, -1).T.ravel()),
        *e.D.shape,
    )
    return pyproximal.Orthogonal(pyproximal.L1(e.sparsity), as_pylops(e.W)), pyproximal.L21(2, e.tv / scale), D


def primal_dual(e, watch, tau, share, solver=primaldual.PrimalDual):
    """|F| = 1 and |D|^2 = 8, so tau mu |K|^2 < 1."""
    wavelets, variation, D = pyproximal_parts(e, np.sqrt(share / (1 - share) / 8))
    g = pyproximal.VStack([pyproximal.L2(b=e.f), variation], nn=[e.f.size, D.shape[0]])
    K = pylops.VStack([as_pylops(e.F), D])
    solver(wavelets, g, K, e.before.ravel(), tau, 0.99 * (1 - share) / tau, niter=FOREVER, callback=watch)


def admm_l2(e, watch, rho, inner):
    _, variation, D = pyproximal_parts(e, 1.0)
    g = pyproximal.VStack([variation, pyproximal.L1(e.sparsity)], nn=[D.shape[0], e.W.shape[0]])
    K = pylops.VStack([D, as_pylops(e.W)])
    primal.ADMML2(g, as_pylops(e.F), e.f, K, e.before.ravel(), 1 / rho, niter=FOREVER, callback=watch, iter_lim=inner)


def baselines(name, search):
    rho, tau, share = TUNED[name]
    factors = (0.5, 1, 2) if search else (1,)
    for k in factors:
        yield f"ADMM with exact CG, rho {k * rho:g}", functools.partial(exact_admm, rho=k * rho), 1
    for k, s in itertools.product(factors, (0.1, share, 0.5) if search else (share,)):
        yield (
            f"PyProximal PrimalDual, tau {k * tau:g}, share {s}",
            functools.partial(primal_dual, tau=k * tau, share=s),
            5,
        )
    if search:
        adaptive = functools.partial(primal_dual, tau=tau, share=share, solver=primaldual.AdaptivePrimalDual)
        yield "PyProximal AdaptivePrimalDual", adaptive, 5
        for inner in (5, 20):
            yield f"PyProximal ADMML2, {inner} LSQR steps", functools.partial(admm_l2, rho=rho, inner=inner), 1


def ours(experiment, method, optimum, limit):
    started = time.perf_counter()
    result = ddc.solve(
        experiment.problem(),
        method,
        tol=1e-9,
        time_limit=limit,
        callback=lambda record: record.objective <= optimum * (1 + ERROR),
    )
    return time.perf_counter() - started, result.history[-1].objective / optimum - 1


def show(label, seconds, error, best):
    mark = ">" if error > ERROR else " "
    print(f"  {label:44} {mark}{seconds:6.2f} s  {mark}{seconds / best:5.2f} x   error {error:.1e}", flush=True)


def compare(name, side, search, cutoff):
    experiment = importlib.import_module(name).experiment(side)
    recent = []

    def settled(record):
        recent.append(record.objective)
        return len(recent) > 10 and np.ptp(recent[-6:]) < 0.01 * ERROR * recent[-1]

    ddc.solve(experiment.problem(), tol=1e-9, callback=settled)
    optimum = min(recent)
    print(f"{name}, {side} x {side}: optimum {optimum:.8g}")
    times = {"bosvs-accelerated": ours(experiment, "bosvs-accelerated", optimum, None)}
    limit = cutoff * times["bosvs-accelerated"][0]
    times |= {method: ours(experiment, method, optimum, limit) for method in ("bosvs-multistep", "bosvs")}
    best = min(seconds for seconds, error in times.values() if error <= ERROR)
    for method, outcome in times.items():
        show(method, *outcome, best)
    for label, run, every in baselines(name, search):
        watch = Watch(experiment, optimum, limit, every)
        with contextlib.suppress(Finished), threadpool_limits(1):  # threads only slow its vector operations
            run(experiment, watch)
        show(label, watch.seconds, watch.error, best)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiments", nargs="*", default=list(TUNED))
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--search", action="store_true")
    parser.add_argument("--cutoff", type=float, default=6, help="the multiple of our time at which a run is cut off")
    args = parser.parse_args()
    for name in args.experiments:
        compare(name, args.side, args.search, args.cutoff)
