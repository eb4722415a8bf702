"""Dual decomposition: the blocks answer prices with smoothed solves, and the client updates the prices."""
