"""What is done to a model before it is solved: presolve, and the cut into pieces."""
