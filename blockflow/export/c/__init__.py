"""Prints a program as C99."""
