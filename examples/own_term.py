"""Spread traffic over servers whose queues cost x / (capacity - x), a term that daskdecomp does not have."""

import numpy as np

import daskdecomp as ddc


def queueing(capacity):
    """The functions are called only within the Block's bounds. A vector as the Hessian means a diagonal."""
    return ddc.Smooth(
        value=lambda x: np.sum(x / (capacity - x)),
        gradient=lambda x: capacity / (capacity - x) ** 2,
        hessian=lambda x: 2 * capacity / (capacity - x) ** 3,
    )


capacities = np.random.default_rng(0).uniform(5, 10, (4, 25))  # four sites of 25 servers
traffic = 0.7 * capacities.sum()
blocks = [ddc.Block(queueing(site), coupling=np.ones((1, 25)), bounds=(0, 0.99 * site)) for site in capacities]
result = ddc.solve(ddc.Problem.from_blocks(blocks, lower=traffic, upper=traffic))
print(result)

# At the optimum, each server's spare capacity is in proportion to the square root of its capacity.
roots = np.sqrt(capacities.ravel())
exact = capacities.ravel() - roots * (capacities.sum() - traffic) / roots.sum()
print(f"The largest distance from the closed form is {np.abs(result.x.compute() - exact).max():.1e}")
