"""Data-driven models and control of Volterra systems."""
