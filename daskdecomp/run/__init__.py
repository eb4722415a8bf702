"""A run: the one loop of every method, its saves, its progress and its plan."""
