"""Blockflow: block diagrams, compiled."""

from pathlib import Path as _Path

from blockflow.diagram import Diagram, load
from blockflow.errors import (
    BlockflowError,
    BlockflowWarning,
    DataError,
    DiagramError,
    Interrupted,
    SimulationError,
)
from blockflow.files.registry import load_plugin
from blockflow.files.tables import Table, read_table
from blockflow.model.arguments import Numbers
from blockflow.model.block import Block, Icon
from blockflow.runtime.linearize import LinearModel, linearize
from blockflow.runtime.result import Result
from blockflow.runtime.simulation import Simulation
from blockflow.runtime.snapshot import Snapshot
from blockflow.runtime.sweeps.result import SweepResult
from blockflow.runtime.sweeps.sweep import sweep
from blockflow.runtime.trim import Equilibrium, trim
from blockflow.symbolic.delay_line import DelayLine
from blockflow.view.scope import Scope

__all__ = [
    "Block",
    "BlockflowError",
    "BlockflowWarning",
    "DataError",
    "DelayLine",
    "Diagram",
    "DiagramError",
    "Equilibrium",
    "Icon",
    "Interrupted",
    "LinearModel",
    "Numbers",
    "Result",
    "Scope",
    "Simulation",
    "SimulationError",
    "Snapshot",
    "SweepResult",
    "Table",
    "linearize",
    "load",
    "load_plugin",
    "read_table",
    "sweep",
    "trim",
]

# In a checkout, blocks/ and diagrams/ stand beside this package and not inside it.
if not (_Path(__file__).parent / "blocks").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))
