"""Seeded problem generators."""
