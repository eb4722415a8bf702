"""Ordering, factorising and solving symmetric systems. Nothing here knows of optimisation."""
