"""Build power plants before demand and wind are known. The capacities are variables that all scenarios share."""

import argparse

import numpy as np

import daskdecomp as ddc

PLANTS = ["wind", "gas", "peaker"]
BUILD, RUN, SHORTAGE = np.array([18.0, 22, 8]), np.array([0.0, 45, 110]), 1000.0


def scenario(demand, wind, probability):
    """x is each plant's output and the shortage. Output is at most the capacity z that is available."""
    E = np.r_[np.eye(3, 4), np.ones((1, 4))]
    T = np.r_[-np.diag([wind, 1, 1]), np.zeros((1, 3))]
    return ddc.Block(
        ddc.Linear(probability * np.r_[RUN, SHORTAGE]),
        bounds=(0, None),
        constraints=(E, [None, None, None, demand], [0, 0, 0, demand]),
        shared=T,
    )


def plan(demands, winds, capacity=(0, None)):
    blocks = (scenario(demand, wind, 1 / len(demands)) for demand, wind in zip(demands, winds, strict=True))
    return ddc.solve(ddc.Problem.from_blocks(blocks, shared=ddc.Block(ddc.Linear(BUILD), bounds=capacity)))


def main(scenarios=2000):
    rng = np.random.default_rng(0)
    demands, winds = rng.lognormal(np.log(100), 0.2, scenarios), rng.beta(2, 3, scenarios)
    hedged = plan(demands, winds)
    average = plan([demands.mean()], [winds.mean()]).shared
    naive = plan(demands, winds, capacity=(average, average))

    print(hedged)
    for title, result in (("Planning for every scenario", hedged), ("Planning for the average", naive)):
        built = ", ".join(f"{size:.0f} MW of {name}" for name, size in zip(PLANTS, result.shared, strict=True))
        print(f"{title} builds {built}, and costs {result.objective:,.0f} an hour")
    return hedged, naive


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=argparse.SUPPRESS)
    main(**vars(parser.parse_args()))
