"""Checks of arguments that many blocks share."""

import math
from typing import Any

import numpy as np

from blockflow.errors import DiagramError
from blockflow.model.arguments import shown
from blockflow.model.block import Block


def check_scalars(block: Block, *names: str) -> None:
    for name in names:
        value = getattr(block, name)
        if np.shape(value) == (1,):
            settle(block, name, value := float(value[0]))
        if not isinstance(value, float) or not np.isfinite(value):
            raise DiagramError(f"{name} must be one finite number, not {_shown(value)}")


def check_vectors(block: Block, *names: str, infinite: tuple[str, ...] = ()) -> None:
    """Each is None, a number or a flat list, and the lists are equally long.

    Only the arguments named in `infinite` may hold infinity.
    """
    lengths = {}
    for name in (*names, *infinite):
        value = getattr(block, name)
        if value is None or (isinstance(value, float) and math.isfinite(value)):
            continue
        if np.ndim(value) > 1 or np.size(value) == 0:
            raise DiagramError(f"{name} must be a number or a flat list, not {_shown(value)}")
        if name in names:
            check_finite(block, name)
        if np.size(value) > 1:
            lengths[name] = np.size(value)
    if len(set(lengths.values())) > 1:
        counts = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise DiagramError(f"the lists must be equally long, but {counts}")


def check_finite(block: Block, *names: str) -> None:
    for name in names:
        if not np.isfinite(getattr(block, name)).all():
            raise DiagramError(f"{name} must be finite")


def check_positive(block: Block, *names: str, zero: bool = False) -> None:
    for name in names:
        value = getattr(block, name)
        if value is not None and np.any(value < 0 if zero else value <= 0):
            least = "0 or more" if zero else "above 0"
            raise DiagramError(f"{name} must be {least}, not {_shown(value)}")


def check_order(block: Block, low: str, high: str) -> None:
    below, above = getattr(block, low), getattr(block, high)
    if below is not None and above is not None and np.any(below > above):
        raise DiagramError(f"{low} ({_shown(below)}) must not be above {high} ({_shown(above)})")


def check_limits(block: Block) -> None:
    check_order(block, "lower", "upper")
    for name, beyond in (("lower", np.inf), ("upper", -np.inf)):
        if np.any(getattr(block, name) == beyond):
            raise DiagramError(f"{name} cannot be {beyond}; {-beyond} stands for no limit")


def check_count(block: Block, name: str, least: int, most: int) -> None:
    count = getattr(block, name)
    if not isinstance(count, int) or not least <= count <= most:
        raise DiagramError(f"{name} must be from {least:,} to {most:,}, not {shown(count)}")


def check_one_of(block: Block, hertz: str, radians: str) -> None:
    if (getattr(block, hertz) is None) == (getattr(block, radians) is None):
        raise DiagramError(f"give either {hertz} (in Hz) or {radians} (in rad/s)")


def settle(block: Block, name: str, value: Any) -> None:
    """Put an argument in its standard form, while the block is being built."""
    object.__setattr__(block, name, value)


def _shown(value: Any) -> str:
    return shown(value.tolist() if isinstance(value, np.ndarray) else value)
