"""The input at which a polynomial meets its target, in code that traces without branching.

The error, c[0] + c[1]·u + …, is signed so that it rises with u on the branch that is in use.
"""

from typing import Any

import numpy as np

_STEPS = 8


def quadratic_root(c: list[Any], otherwise: Any) -> Any:
    """The root at which the error rises, the vertex if there is no root, or else `otherwise`."""
    discriminant = c[1] * c[1] - 4 * c[2] * c[0]
    root = np.sqrt(np.maximum(discriminant, 0.0))
    # Of the two formulas for this root, each loses its digits where the other does not.
    direct = np.logical_and(c[1] > 0, discriminant > 0)
    numerator = np.where(direct, -2 * c[0], root - c[1])
    denominator = np.where(direct, c[1] + root, 2 * c[2])
    solvable = denominator != 0
    return np.where(solvable, numerator / np.where(solvable, denominator, 1.0), otherwise)[()]


def cubic_root(c: list[Any], start: Any, lower: Any, upper: Any) -> Any:
    """A root at which the error rises, near `start`; or the limit towards which there is none.

    Newton's method runs inside a bracket, which is halved wherever a step would leave it.
    """

    def error(u: Any) -> Any:
        return c[0] + u * (c[1] + u * (c[2] + u * c[3]))

    too_high = error(start) > 0
    limit = np.where(too_high, lower, upper)
    out_of_reach = np.where(too_high, error(lower), -error(upper)) > 0
    u = start
    for _ in range(_STEPS):
        value, slope = error(u), c[1] + u * (2 * c[2] + u * (3 * c[3]))
        lower, upper = np.where(value > 0, lower, u), np.where(value > 0, u, upper)
        newton = u - value / np.where(slope > 0, slope, 1.0)
        inside = np.logical_and(slope > 0, np.logical_and(lower <= newton, newton <= upper))
        u = np.where(inside, newton, (lower + upper) / 2)
    return np.where(out_of_reach, limit, u)[()]


def limited_root(
    c: list[Any], order: int, previous: Any, limits: tuple[Any, Any], step: Any | None
) -> Any:
    """The best input within `limits`, and within `step` of the `previous` one."""
    lower, upper = limits
    if step is not None:
        lower, upper = np.maximum(lower, previous - step), np.minimum(upper, previous + step)
    if order == 3:
        return cubic_root(c, np.clip(previous, lower, upper), lower, upper)
    return np.clip(quadratic_root(c, previous), lower, upper)
