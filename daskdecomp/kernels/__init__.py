"""Numerics on one partition: arrays in, arrays out."""
