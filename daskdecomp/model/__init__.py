"""Blocks, terms, partitions and structure detection."""
