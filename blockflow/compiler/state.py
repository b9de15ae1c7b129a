"""The shape of a block's state, and its passage to and from flat numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from blockflow.errors import DiagramError
from blockflow.model.arguments import shown
from blockflow.model.block import Block
from blockflow.symbolic.delay_line import DelayLine

Array = NDArray[np.float64]
Shape = tuple[int, ...]


class Piece(NamedTuple):
    """One number, array or delay line of a state. For a line, `shape` is that of an entry."""

    shape: Shape
    length: int = 0

    @property
    def width(self) -> int:
        return math.prod(self.shape)

    @property
    def whole_shape(self) -> Shape:
        return (self.length, *self.shape) if self.length else self.shape

    @property
    def size(self) -> int:
        return math.prod(self.whole_shape)

    def filled(self, values: Array) -> Array:
        """`values` widened to this piece."""
        if self.length:
            values = values.reshape(self.length, -1)
            return np.broadcast_to(values, (self.length, self.width)).reshape(self.whole_shape)
        if values.size == self.width:
            return values.reshape(self.shape)
        return np.full(self.shape, values.item())


@dataclass(frozen=True)
class StateShape:
    pieces: tuple[Piece, ...] = ()
    is_tuple: bool = False

    def split(self, state: Any) -> list[Any]:
        """The pieces of a value that a method returned as the state."""
        if not self.is_tuple:
            return [state]
        count = len(state) if isinstance(state, tuple | list) or np.ndim(state) else 1
        if count != len(self.pieces):
            raise ValueError(f"it has {count} parts, where start() gives {len(self.pieces)}")
        return list(state) if isinstance(state, tuple | list) or np.ndim(state) else [state]

    def join(self, pieces: Sequence[Any]) -> Any:
        return tuple(pieces) if self.is_tuple else next(iter(pieces), None)

    def value(self, arrays: Sequence[Array]) -> Any:
        """The state as the block's own code knows it."""
        return self.join([_plain(*pair) for pair in zip(self.pieces, arrays, strict=True)])


def starting_state(block: Block) -> tuple[StateShape, list[Array]]:
    # An argument may shadow the method, as `Ramp(start=…)` does.
    state = block.start() if callable(block.start) else None
    if state is None:
        return StateShape(), []
    is_tuple = isinstance(state, tuple)
    pieces, arrays = [], []
    for part in state if is_tuple else [state]:
        is_line = isinstance(part, DelayLine)
        try:
            array = np.asarray(part.entries if is_line else part, dtype=float)
        except (TypeError, ValueError):
            raise DiagramError(
                f"start() must give numbers, arrays or delay lines, not {shown(part)}"
            ) from None
        if not np.isfinite(array).all():
            raise DiagramError("its initial state is not finite")
        pieces.append(Piece(array.shape[1:], len(array)) if is_line else Piece(array.shape))
        arrays.append(array)
    return StateShape(tuple(pieces), is_tuple), arrays


def _plain(piece: Piece, array: Array) -> Any:
    if not piece.length:
        return array.reshape(piece.shape).copy() if piece.shape else array.item()
    line = DelayLine(piece.length)
    line.entries = array.reshape(piece.whole_shape).copy()
    return line
