"""Data-driven control of Volterra systems: from a record to a model to a controller."""

from blockflow.volterra.inversion import linear_inverse
from blockflow.volterra.least_squares import fit
from blockflow.volterra.model import VolterraModel
from blockflow.volterra.persistence import Excitation, excitation, hankel

__all__ = ["Excitation", "VolterraModel", "excitation", "fit", "hankel", "linear_inverse"]
