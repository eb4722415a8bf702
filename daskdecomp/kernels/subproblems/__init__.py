"""The smoothed block problems of dual decomposition, and a solver for each structure."""
