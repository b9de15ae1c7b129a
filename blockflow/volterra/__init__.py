"""Data-driven control of Volterra systems: from a record to a model to a controller."""

import importlib
from typing import TYPE_CHECKING, Any

from blockflow.volterra.inversion import linear_inverse
from blockflow.volterra.least_squares import fit
from blockflow.volterra.model import VolterraModel
from blockflow.volterra.persistence import excitation, hankel
from blockflow.volterra.trajectories import Trajectories

if TYPE_CHECKING:
    from blockflow.volterra.controller import design, paper_controller
    from blockflow.volterra.identification import identify
    from blockflow.volterra.signals import excite, samples_needed

__all__ = [
    "Trajectories",
    "VolterraModel",
    "design",
    "excitation",
    "excite",
    "fit",
    "hankel",
    "identify",
    "linear_inverse",
    "paper_controller",
    "samples_needed",
]

# The block library imports this package. These modules import that library, or slow ones.
_LOADED_ON_USE = {
    "design": "controller",
    "paper_controller": "controller",
    "identify": "identification",
    "excite": "signals",
    "samples_needed": "signals",
}


def __getattr__(name: str) -> Any:
    if name not in _LOADED_ON_USE:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_LOADED_ON_USE[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
