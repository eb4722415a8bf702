"""Many portfolios, each with a limit on its risk, under limits on what they may buy of each asset together."""

import argparse

import numpy as np
import scipy.sparse as sp

import daskdecomp as ddc

ASSETS, CHOSEN, FACTORS = 200, 25, 4


def portfolio(returns, risks, universe, wealth, limit):
    """x is the money in each asset of the universe. The rest is cash. Its standard deviation is |risks @ x|."""
    own = risks[:, universe]
    own = own[np.diff(own.indptr) > 0]
    return ddc.Block(
        ddc.Linear(-returns[universe]),
        coupling=sp.eye_array(ASSETS, format="csc")[:, universe],
        bounds=(0, None),
        constraints=(np.ones((1, CHOSEN)), None, wealth),
        cones=ddc.SecondOrderCone(
            of=sp.vstack([np.zeros((1, CHOSEN)), own]), shift=np.r_[limit * wealth, np.zeros(own.shape[0])]
        ),
    )


def main(portfolios=2000):
    rng = np.random.default_rng(0)
    exposures, specific = rng.normal(0, 0.05, (FACTORS, ASSETS)), rng.uniform(0.1, 0.4, ASSETS)
    exposures[0] += 0.12
    risks = sp.vstack([exposures, sp.diags_array(specific)], format="csr")
    returns = 0.02 + 0.25 * specific * rng.random(ASSETS)
    universes = [rng.choice(ASSETS, CHOSEN, replace=False) for _ in range(portfolios)]
    wealth, limits = rng.lognormal(0, 0.5, portfolios), rng.uniform(0.05, 0.18, portfolios)
    blocks = (portfolio(returns, risks, *own) for own in zip(universes, wealth, limits, strict=True))
    result = ddc.solve(ddc.Problem.from_blocks(blocks, upper=3 * wealth.sum() / ASSETS))

    holdings = result.x.compute().reshape(portfolios, CHOSEN)
    used = np.array([np.linalg.norm(risks[:, own] @ x) for own, x in zip(universes, holdings, strict=True)])
    used /= limits * wealth
    print(result)
    print(f"The expected return is {-result.objective / wealth.sum():.2%} of all wealth.")
    print(f"{np.sum(used > 0.999):,} of {portfolios:,} portfolios are at their risk limit.")
    print(f"{np.sum(result.prices < -1e-5)} trading limits bind; the dearest costs {-result.prices.min():.2%} a unit.")
    return result, used


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--portfolios", type=int, default=argparse.SUPPRESS)
    main(**vars(parser.parse_args()))
