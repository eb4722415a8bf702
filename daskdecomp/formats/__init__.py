"""Model files in, solutions out."""
