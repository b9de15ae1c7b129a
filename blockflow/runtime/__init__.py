"""Simulations, their results, sweeps and analysis."""
