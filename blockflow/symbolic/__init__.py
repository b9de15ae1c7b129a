"""Scalar expressions, and the tracing of NumPy code into them."""
