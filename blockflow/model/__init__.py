"""Blocks, and the plain structure of a diagram."""
