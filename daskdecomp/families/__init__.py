"""Seeded problem generators. Each takes its sizes, a `seed`, and the `store` and `overwrite` of `Problem`."""

from daskdecomp.families.linear_quadratic import allocation, block_qp, dense_coupling, multicommodity

__all__ = ["allocation", "block_qp", "dense_coupling", "multicommodity"]
