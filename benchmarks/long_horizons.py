"""Nested elimination on a chain in time and on a scenario tree.

    python benchmarks/long_horizons.py growth --hours 10000 --limit 16GB    # both in memory
    python benchmarks/long_horizons.py growth --hours 10000 --limit 2GB     # only the longer one spills
    python benchmarks/long_horizons.py cluster --tree ../shared/data/real/smps/pltexpA5-6.cor.gz

"growth" compares `families.energy_system` with one of ten times the hours, each in a process of its own. "cluster"
solves a chain and a tree on threads, on two worker processes, and on those with one killed in the third iteration.
`out_of_core.py energy_system` solves a long chain to the end.
"""

import argparse
import logging
import os
import re
import signal
import tempfile
import time
from pathlib import Path

import numpy as np
import rivals
from out_of_core import peak_bytes

import daskdecomp as ddc
from daskdecomp.engine.clients import connect
from daskdecomp.engine.rounds import Engine


class Matrix(logging.Handler):
    """Notes how many of the links the client's matrix has."""

    def emit(self, record):
        if found := re.search(r"keeps ([\d,]+) of ([\d,]+)|the ([\d,]+) x", record.getMessage()):
            self.text = f"{found[1] or found[3]} of {found[2] or found[3]} links on the client"


def listening():
    logger = logging.getLogger("daskdecomp")
    logger.setLevel(logging.INFO)
    logger.addHandler(matrix := Matrix())
    return matrix


def iterate(options, hours, store):
    """In a fresh process. The client's share is the time outside rounds, between the first iteration and the last."""
    problem, matrix, marks, engines = ddc.families.energy_system(options.nodes, hours, store=store), listening(), [], []
    distribute = Engine.distribute
    Engine.distribute = lambda engine: engines.append(engine) or distribute(engine)

    def mark(record):
        marks.append((time.perf_counter(), sum(engines[-1].seconds.values())))

    def run():
        ddc.solve(problem, max_iter=options.iterations, memory_limit=options.limit, callback=mark)
        seconds, in_rounds = np.subtract(marks[-1], marks[0]) / (len(marks) - 1)
        return problem.n_variables, seconds, 1 - in_rounds / seconds, matrix.text

    return run


def growth(options, folder):
    times = []
    for hours in (options.hours, 10 * options.hours):
        _, (variables, seconds, share, matrix), peak = rivals.timed(iterate, options, hours, folder / str(hours))
        times.append(seconds)
        print(
            f"{variables:>11,} variables: {seconds:.2f} s an iteration, {share:.2%} of it the client's; {matrix}; "
            f"peak {peak / 1e6:.0f} MB",
            flush=True,
        )
    print(f"Ten times the hours: {times[1] / times[0]:.1f} times the time an iteration")


def cluster(options, folder):
    problems = {"chain": ddc.families.energy_system(40, 240, store=folder / "chain")}
    if options.tree:
        problems["tree"] = ddc.Problem.read(options.tree, store=folder / "tree")
    matrix = listening()
    with connect(2, None, None) as client:
        for name, problem in problems.items():
            victims = [next(iter(client.cluster.workers.values())).pid]

            def kill(record, victims=victims):
                if record.iteration == 3 and victims:
                    os.kill(victims.pop(), signal.SIGKILL)

            ways = {"cluster": {"client": client}}
            ways["a worker killed"] = {"client": client, "callback": kill, "checkpoint": folder / f"{name} saves"}
            first = None
            for way, settings in ({"threads": {}} | ways).items():
                result = ddc.solve(problem, **settings)
                first = first or result
                apart = abs(result.objective / first.objective - 1)
                print(
                    f"{name:6}{way:16}{result.status}, verified: {bool(ddc.verify(problem, result))}, "
                    f"{result.iterations} iterations, objective off by {apart:.0e}; {matrix.text}",
                    flush=True,
                )
            client.wait_for_workers(2)
        print(f"Peak: client {peak_bytes() / 1e6:.0f} MB, a worker {max(client.run(peak_bytes).values()) / 1e6:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("trial", choices=["growth", "cluster"])
    parser.add_argument("--nodes", type=int, default=10)
    parser.add_argument("--hours", type=int, default=10_000, help="of the shorter horizon")
    parser.add_argument("--iterations", type=int, default=6)
    parser.add_argument("--limit", help="by default a share of the machine's memory")
    parser.add_argument("--tree", type=Path, help="an SMPS core file")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        globals()[arguments.trial](arguments, Path(scratch))
