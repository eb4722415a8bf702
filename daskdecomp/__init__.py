"""A solver for convex problems made of many blocks tied by linear constraints."""
