"""Stream 1.6 GB of data to a store, solve within 1 GB of memory, stop part way, and resume."""

import argparse
import tempfile

import numpy as np

import daskdecomp as ddc

ROWS, WIDTH = 200, 10_000


def blocks(count):
    """A generator, so only one Block is in memory at a time."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        objective = ddc.Quadratic(1.0) + ddc.Linear(rng.normal(size=WIDTH))
        yield ddc.Block(objective, coupling=rng.uniform(-1, 1, (ROWS, WIDTH)), bounds=(0, 1))


def main(count=100, memory_limit="1GB"):
    with tempfile.TemporaryDirectory() as folder:
        problem = ddc.Problem.from_blocks(blocks(count), lower=0, upper=0, store=f"{folder}/problem.zarr")
        print(problem)
        options = {"memory_limit": memory_limit, "checkpoint": f"{folder}/run.zarr", "progress": True}

        # The callback stands in for Ctrl-C, a crash or the end of a batch job's time.
        stopped = ddc.solve(problem, callback=lambda record: record.iteration == 3, **options)
        print(stopped)
        resumed = ddc.solve(problem, **options)
        print(resumed)
        print(f"The mean of x is {resumed.x.mean().compute():.4f}")
        print(checked := ddc.verify(problem, resumed))
    return stopped, resumed, checked


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
    parser.add_argument("--count", type=int, help="the number of blocks, of 16 MB each")
    parser.add_argument("--memory-limit")
    main(**vars(parser.parse_args()))
