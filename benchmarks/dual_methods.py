"""The dual-decomposition methods beside their papers, and each default beside its textbook setting.

    python benchmarks/dual_methods.py [tables] [inexact] [warm] [scattered] [defaults] [--plot profiles.png]

`tables` stops each run by its paper's own rule, which proves nothing, so it also prints the objective there as a
multiple of the optimum. docs/methods.md explains the differences. The other parts stop by the driver's test.
"""

import argparse
import contextlib
import time
from dataclasses import replace

import numpy as np

import daskdecomp as ddc
from daskdecomp import families
from daskdecomp.engine.clients import make_engine
from daskdecomp.methods.base import Settings
from daskdecomp.methods.registry import METHODS, method_class

DUAL = [name for name, (module, _) in METHODS.items() if module.startswith("dual.")]
PROBLEMS = {
    "basis_pursuit": lambda: families.basis_pursuit(256, 100, 20),
    "weighted_l1": lambda: families.weighted_l1(100),
    "exponential_l1": lambda: families.exponential_l1(300, 60, 5),
    "separable_qp": lambda: families.separable_qp(10, 20, 40),
    "inequality_qp": lambda: families.inequality_qp(10, 20, 100),
    "log_utility": lambda: families.log_utility(10, 20, 30),
    "congested_routing": lambda: families.congested_routing(10, 4),
}


def tolerance(name):
    return 1e-6 if "newton" in name else 1e-3


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


@contextlib.contextmanager
def prepared(problem, name, tol, textbook=True):
    with make_engine(problem._catalog, None, None, None) as engine, np.errstate(all="ignore"):
        engine.distribute()
        method = method_class(name)(engine, Settings(tol, textbook))
        method.prepare()
        yield method


def iterate(method, limit):
    state, report = method.start(None)
    for count in range(1, limit + 1):
        state, report = method.step(state)
        yield count, state, report


def excessive_gap_rule(method, b, limit):
    """(56) and (57): a small residual, and an objective that has hardly changed for five iterations."""
    values = []
    for count, state, report in iterate(method, limit):
        values = [*values[-5:], report.quality.objective]
        steady = count > 5 and np.abs(np.subtract(values, values[-1])).max() <= 1e-3 * max(1, abs(values[-1]))
        if steady and np.linalg.norm(state.activity - b) <= 1e-3 * max(np.linalg.norm(b), 1):
            return count, values[-1]
    return f">{limit}", values[-1]


def _activity(part, totals, m):
    totals.array("activity", m)[part.data.coupling_rows] += part.data.A @ part["iterate"].x


def residual(method, b):
    return method.engine.round("activity", _activity, b.size)["activity"] - b


def dual_gradient_rule(method, b, limit):
    """(34), with epsilon = 0.01."""
    before = np.inf
    for count, _, report in iterate(method, limit):
        value = report.quality.objective
        if abs(value - before) <= 0.01 and residual(method, b).max() <= 0.01 * max(np.linalg.norm(b), 1):
            return count, value
        before = value
    return f">{limit}", value


def path_gradient_rule(method, b, limit):
    """A gradient below 0.001 of the first one, or of 1, and a barrier below 0.01."""
    first = max(np.linalg.norm(b), 1)
    for count, _, report in iterate(method, limit):
        if report.barrier <= 0.01 and np.linalg.norm(residual(method, b)) <= 1e-3 * first:
            return count, report.quality.objective
    return f">{limit}", report.quality.objective


def table_row(label, problem, name, published, rule, limit, tol=1e-3, **settings):
    optimum, kind = ddc.solve(problem).objective, method_class(name)
    saved = {key: getattr(kind, key) for key in settings}
    for key, value in settings.items():
        setattr(kind, key, value)
    with prepared(problem, name, tol) as method:
        count, value = rule(method, problem._catalog.root.row_upper, limit)
    for key, value_before in saved.items():
        setattr(kind, key, value_before)
    default = ddc.solve(problem, name, 1e-3, max_iter=20_000)
    ours = default.iterations if default.status == "optimal" else default.status
    print(f"| {label} | {name} | {published} | {count} | {value / optimum:.3f} | {ours} |", flush=True)


def tables():
    print("| Problem | Method | Paper | Textbook, paper's rule | Objective / optimum | Default, to optimal |")
    pair = "excessive-gap", "excessive-gap-switching"
    for m, n, alpha, counts in [
        (20, 124, 0.25, (8254, 4836)),
        (50, 128, 0.25, (5090, 4744)),
        (20, 124, 0.75, (7115, 15016)),
        (50, 128, 0.75, (6644, 14284)),
    ]:
        for name, count in zip(pair, counts, strict=True):
            problem, label = families.basis_pursuit(n, m, n // 20), f"basis pursuit {m} x {n}, alpha* {alpha}"
            table_row(label, problem, name, count, excessive_gap_rule, 20_000, alpha=alpha)
    for n, counts in {10: (925, 334), 100: (552, 794), 1000: (1209, 1228)}.items():
        for name, count in zip(pair, counts, strict=True):
            table_row(f"(59), n = {n}", families.weighted_l1(n), name, count, excessive_gap_rule, 10_000)
    for n, count in {100: 289, 200: 421, 400: 555, 800: 747, 1000: 957}.items():
        problem = families.inequality_qp(10, n // 10, n // 2)
        table_row(f"(33), {n // 2} x {n}", problem, "fast-dual-gradient", count, dual_gradient_rule, 5000, 0.01)
    for m, n, nonzeros, count in [(50, 128, 14, 376), (100, 256, 20, 334), (200, 512, 30, 297)]:
        problem = families.basis_pursuit(n, m, nonzeros)
        table_row(f"basis pursuit {m} x {n}", problem, "path-gradient-switching", count, path_gradient_rule, 2000)
    for m, count in {200: 979, 500: 991}.items():
        problem = families.exponential_l1(1000, m, 10)
        table_row(f"(51), {m} x 1000", problem, "path-gradient-switching", count, path_gradient_rule, 2000)


def inexact():
    """The textbook runs are the first 300 iterations, which are the same number for both methods."""
    print("| Setting | Inner Newton steps, inexact | Exact | Saved | Seconds saved |")
    problems = [families.congested_routing(8 + 4 * seed, 3, seed) for seed in range(3)]
    for textbook in (True, False):
        steps, seconds = np.zeros(2, int), np.zeros(2)
        for problem in problems:
            for k, name in enumerate(("path-newton", "path-newton-exact")):
                started = time.perf_counter()
                with prepared(problem, name, 1e-6, textbook) as method:
                    for _, _, report in iterate(method, 300):
                        if report.quality.worst <= 1e-6:
                            break
                steps[k] += method.inner_steps
                seconds[k] += time.perf_counter() - started
        saved = f"{1 - steps[0] / steps[1]:.0%} | {1 - seconds[0] / seconds[1]:.0%}"
        print(f"| {'textbook' if textbook else 'default'} | {steps[0]} | {steps[1]} | {saved} |")


def warm(scattered):
    """Each right-hand side grows by 1%; if `scattered`, half shrink instead, unless they are flow balances."""
    names = [name for name in DUAL if "newton" not in name]
    print(f"| Iterations, cold / warm | {' | '.join(names)} |")
    ratios = []
    for label, make in PROBLEMS.items():
        problem, cells = make(), []
        root = problem._catalog.root
        factor = (
            1.01 if "routing" in label or not scattered else 1 + 0.01 * np.random.default_rng(0).choice([-1, 1], root.p)
        )
        root = replace(root, row_lower=factor * root.row_lower, row_upper=factor * root.row_upper)
        changed = ddc.Problem(replace(problem._catalog, root=root))
        for name in names:
            starts = None, ddc.solve(problem, name, 1e-3)
            cold, again = (ddc.solve(changed, name, 1e-3, warm_start=start) for start in starts)
            assert cold.status == again.status == "optimal"
            cells.append((cold.iterations, again.iterations))
        ratios.append([cold / max(again, 1) for cold, again in cells])
        print(f"| {label} | {' | '.join(f'{cold} / {again}' for cold, again in cells)} |", flush=True)
    print(f"| ratio, geometric mean | {' | '.join(f'{geometric_mean(r):.1f}' for r in np.transpose(ratios))} |")


def defaults(cutoff, plot):
    """A textbook run is cut off at `cutoff` times the default's seconds, so the ratios are lower bounds."""
    problems, runs = [make() for make in PROBLEMS.values()], {}
    for name in DUAL:
        for problem in problems:  # load the kernels
            ddc.solve(problem, name, max_iter=1, textbook="newton" not in name)
    print("| Method | Default, seconds in all | Textbook / default, geometric mean | Textbook runs cut off |")
    for name in DUAL:
        runs[name] = fast = [ddc.solve(problem, name, tolerance(name)) for problem in problems]
        assert all(result.status == "optimal" for result in fast)
        runs[f"{name}, textbook"] = slow = [
            ddc.solve(problem, name, tolerance(name), time_limit=cutoff * result.seconds, textbook=True)
            for problem, result in zip(problems, fast, strict=True)
        ]
        ratio = geometric_mean([b.seconds / a.seconds for a, b in zip(fast, slow, strict=True)])
        cut = sum(result.status != "optimal" for result in slow)
        print(f"| {name} | {sum(r.seconds for r in fast):.2f} | {ratio:.1f} | {cut} of {len(slow)} |", flush=True)
    if plot:
        draw_profiles(runs, plot)


def draw_profiles(runs, path):
    """Dolan and More's profiles: the share of problems solved within a factor of the best method."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 5), layout="constrained")
    for axes, measure in zip(figure.subplots(1, 2), ("iterations", "seconds"), strict=True):
        costs = np.array(
            [[getattr(r, measure) if r.status == "optimal" else np.inf for r in row] for row in runs.values()]
        )
        ratios = np.log2(costs / costs.min(axis=0))
        grid = np.linspace(0, ratios[np.isfinite(ratios)].max() + 0.5, 400)
        for k, (label, own) in enumerate(zip(runs, ratios, strict=True)):
            axes.plot(grid, (own <= grid[:, None]).mean(axis=1), ":" if k % 2 else "-", color=f"C{k // 2}", label=label)
        axes.set(xlabel=f"log2 of {measure} over the best", ylabel="share of problems solved")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "parts", nargs="*", help="tables, inexact, warm, scattered or defaults; all of them if none is given"
    )
    parser.add_argument(
        "--cutoff", type=float, default=10.0, help="for textbook runs, in multiples of the default's time"
    )
    parser.add_argument("--plot", help="the image file for the performance profiles")
    options = parser.parse_args()
    parts = {
        "tables": tables,
        "inexact": inexact,
        "warm": lambda: warm(False),
        "scattered": lambda: warm(True),
        "defaults": lambda: defaults(options.cutoff, options.plot),
    }
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    for part in options.parts or parts:
        parts[part]()
        print()
