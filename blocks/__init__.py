"""The block library."""

from blockflow.blocks.volterra import P1, P2, P1Inverse, VolterraPlant, VolterraSystem

__all__ = ["P1", "P2", "P1Inverse", "VolterraPlant", "VolterraSystem"]
