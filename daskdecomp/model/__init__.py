"""Blocks, terms, partitions and flat models."""
