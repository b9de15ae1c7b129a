"""Writes a diagram as C code or as an FMU."""
