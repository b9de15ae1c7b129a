"""Wraps the exported C as a co-simulation FMU."""
