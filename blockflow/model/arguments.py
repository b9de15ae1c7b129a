"""Checks and conversions of a block's arguments, chosen by their annotations."""

import numbers
import sys
import types
import typing
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from blockflow.errors import DiagramError, suggest

# An argument that is stored as a float or as a read-only float array.
Numbers: TypeAlias = Annotated[Any, "numbers"]
# What a block's methods take and return: floats and arrays, or their traced stand-ins.
Signal: TypeAlias = Any

# For postponed annotations whose imports stand in a function, or under TYPE_CHECKING.
_USUAL_NAMES: dict[str, Any] = {
    "np": np,
    "numpy": np,
    "npt": np.typing,
    "bf": types.SimpleNamespace(Numbers=Numbers),
    "ArrayLike": ArrayLike,
    "NDArray": NDArray,
    "Numbers": Numbers,
    "Literal": Literal,
}


def resolve_annotations(cls: type) -> dict[str, Any]:
    """The annotations of a class and its bases; `Any` for those that cannot be evaluated."""
    resolved: dict[str, Any] = {}
    for base in reversed(cls.__mro__):
        scope = _USUAL_NAMES | getattr(sys.modules.get(base.__module__), "__dict__", {})
        for name, annotation in getattr(base, "__annotations__", {}).items():
            holder = types.SimpleNamespace(__annotations__={name: annotation})
            try:
                resolved |= typing.get_type_hints(holder, scope, include_extras=True)
            except (NameError, TypeError, AttributeError):
                resolved[name] = Any
    return resolved


def convert(name: str, value: Any, annotation: Any) -> Any:
    """`value` as its annotation asks. Annotations of other kinds leave it as it is."""
    if annotation is Numbers or (annotation is float and value is not None):
        return as_numbers(name, value)
    origin, members = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType) and annotation != ArrayLike:
        kinds = [member for member in members if member is not type(None)]
        if len(kinds) > 1 or value is None:
            return value
        return convert(name, value, kinds[0])
    if annotation in (float, ArrayLike) or np.ndarray in (annotation, origin):
        return value if value is None else as_numbers(name, value)
    if annotation is int:
        return as_whole(name, value)
    if origin is Literal and not (isinstance(value, str | int) and value in members):
        raise DiagramError(f"{name} cannot be {shown(value)}. {suggest(value, map(str, members))}")
    if annotation is bool and not isinstance(value, bool | np.bool_):
        raise DiagramError(f"{name} must be true or false, not {shown(value)}")
    if annotation is str and not isinstance(value, str):
        raise DiagramError(f"{name} must be text, not {shown(value)}")
    return value


def as_array(value: Any) -> NDArray[Any]:
    """Masked entries become NaN, where `np.asarray` would bring back what they hide."""
    if isinstance(value, np.ndarray) and hasattr(value, "mask") and value.dtype.kind in "biuf":
        return np.where(value.mask, np.nan, value)
    return np.asarray(value)


def as_numbers(name: str, value: Any) -> Any:
    """A float, or a read-only copy as a float array. Infinity is allowed, as a limit."""
    if type(value) is float and value == value:  # the common case, ten times quicker
        return value
    try:
        array = as_array(value)
        if array.dtype.kind == "O" and all(isinstance(x, numbers.Real) for x in array.flat):
            array = array.astype(float)
    except (ValueError, OverflowError):
        raise DiagramError(f"{name} must be numbers in rows of equal length") from None
    if array.dtype.kind not in "biuf":
        raise DiagramError(f"{name} must be a real number or a list of them, not {shown(value)}")
    array = array.astype(float)
    if np.isnan(array).any():
        raise DiagramError(f"{name} must not hold NaN")
    array.flags.writeable = False
    return array if array.ndim else float(array)


def as_whole(name: str, value: Any) -> int:
    if isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer()):
        return int(value)
    raise DiagramError(f"{name} must be a whole number, not {shown(value)}")


def as_seed(seed: Any) -> int:
    if not 0 <= (whole := as_whole("The seed", seed)) < 2**53:
        raise DiagramError(f"The seed must be from 0 to 2**53 - 1, not {shown(whole)}.")
    return whole


def as_duration(name: str, value: Any, *, zero: bool = False) -> float:
    """A finite number of seconds above zero, or from zero on."""
    seconds = as_numbers(name, value)
    if isinstance(seconds, float) and seconds < np.inf and (seconds > 0 or (zero and seconds == 0)):
        return seconds
    least = "0 or more" if zero else "above 0"
    raise DiagramError(f"{name} must be one finite number, {least}, not {shown(value)}")


def shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:59] + "…"
