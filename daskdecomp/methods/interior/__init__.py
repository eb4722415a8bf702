"""The primal-dual interior-point method: its step, its starting point, and its passes over partitions."""
