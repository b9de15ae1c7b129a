"""Blockflow: block diagrams, compiled."""

from pathlib import Path as _Path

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
from blockflow.model.block import Block, Icon
from blockflow.symbolic.delay_line import DelayLine
from blockflow.view.scope import Scope

__all__ = [
    "Block",
    "BlockflowError",
    "BlockflowWarning",
    "DataError",
    "DelayLine",
    "DiagramError",
    "Icon",
    "Interrupted",
    "Scope",
    "SimulationError",
    "Table",
    "load_plugin",
    "read_table",
]

# In a checkout, blocks/ and diagrams/ stand beside this package and not inside it.
if not (_Path(__file__).parent / "blocks").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))
