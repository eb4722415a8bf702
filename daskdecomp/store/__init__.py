"""The Zarr layout of problems, checkpoints and results."""
