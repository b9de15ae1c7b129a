"""Names, paths, and the places in users' files where things were written."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType

from blockflow.errors import DiagramError

# The slash of a closing tag is text, so that a block can be named after markup.
_SEPARATOR = re.compile(r"(?<!<)/")


def split_path(path: str) -> list[str]:
    return _SEPARATOR.split(path)


def check_name(name: object, kind: str) -> str:
    """Refuse a name that could not be told apart in a wire or a path."""
    if not isinstance(name, str) or not name or name != name.strip() or not name.isprintable():
        raise DiagramError(
            f"{name!r} cannot name a {kind}: use printable text with no space at either end."
        )
    if "." in name or "->" in name or len(split_path(name + "/")) != 2 or name.endswith("<"):
        raise DiagramError(
            f"'{name}' cannot name a {kind}: '.', '/' and '->' separate the parts of a wire. "
            "Use '_' instead."
        )
    return name


@dataclass(frozen=True)
class Origin:
    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}"

    @classmethod
    def of_caller(cls) -> "Origin":
        """The line of the file that is being read, or else the nearest caller outside Blockflow."""
        if reading := _reading.get():
            return reading
        frame: FrameType = sys._getframe(1)
        while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "blockflow":
            frame = frame.f_back
        return cls(frame.f_code.co_filename, frame.f_lineno)


_reading: ContextVar[Origin | None] = ContextVar("reading", default=None)


@contextmanager
def written_at(origin: Origin) -> Iterator[None]:
    """Make the blocks and wires that are added meanwhile remember this line."""
    token = _reading.set(origin)
    try:
        yield
    finally:
        _reading.reset(token)
