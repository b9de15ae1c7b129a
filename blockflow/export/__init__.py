"""A program as C source, or as an FMU."""
