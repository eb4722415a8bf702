"""Seeded problem generators. Each takes its sizes, a `seed`, and the `store` and `overwrite` of `Problem`."""

from daskdecomp.families.energy import energy_system
from daskdecomp.families.linear_quadratic import allocation, block_qp, dense_coupling, multicommodity
from daskdecomp.families.smooth import congested_routing, inequality_qp, log_utility, separable_qp
from daskdecomp.families.sparse import basis_pursuit, exponential_l1, weighted_l1

__all__ = [
    "allocation",
    "basis_pursuit",
    "block_qp",
    "congested_routing",
    "dense_coupling",
    "energy_system",
    "exponential_l1",
    "inequality_qp",
    "log_utility",
    "multicommodity",
    "separable_qp",
    "weighted_l1",
]
