"""The paper's data-based representation (Corollaries 1 and 2), as one least-squares problem."""

import sys
from itertools import chain

import numpy as np
from numpy.typing import ArrayLike

from blockflow.errors import DataError
from blockflow.limits import MAX_MODEL_DELAY
from blockflow.volterra import checks
from blockflow.volterra.evidence import gather
from blockflow.volterra.kernels import Kernels
from blockflow.volterra.model import VolterraModel, assemble
from blockflow.volterra.persistence import Terms, input_scale, judge, triangle


def fit(
    u: ArrayLike,
    y: ArrayLike,
    memory: int,
    delay: int = 0,
    *,
    offset: bool = False,
    skip: int = 0,
    order: int = 2,
    regularisation: float = 0.0,
    dt: float | None = None,
) -> VolterraModel:
    """The model of this memory and delay that fits a record, or a list of records, best.

    The first `skip` samples of each record are dropped. The next `memory + delay` outputs are
    left out too, because they depend on unknown inputs. `offset` fits an operating point: u0 is
    the mean input, and y0 a further unknown. `regularisation` weighs the squared coefficients
    against the mean squared error, with the input scaled to a peak of 1. Without it, an input
    that is not persistently exciting is refused.
    """
    terms = Terms.checked(memory, 1, order)
    delay = checks.whole("delay", delay, 0, MAX_MODEL_DELAY)
    skip = checks.whole("skip", skip, 0, sys.maxsize)
    offset = checks.flag("offset", offset)
    regularisation = checks.number("regularisation", regularisation, 0)
    aligned = [(u[skip:][: -delay or None], y[skip + delay :]) for u, y in checks.records(u, y)]
    records = [(u, y[terms.memory :]) for u, y in aligned if len(u) > terms.memory]
    if not records:
        raise DataError(
            f"The record is too short: a memory of {memory} needs at least "
            f"{terms.samples_needed + delay + skip + offset:,} samples."
        )
    all_u, all_y = (np.concatenate(side) for side in zip(*records, strict=True))
    u0, mean_y = (float(all_u.mean()), float(all_y.mean())) if offset else (0.0, 0.0)
    scale = input_scale([all_u - u0])

    unknowns = terms.count + offset
    sides = (np.column_stack([np.ones((len(y), int(offset))), y - mean_y]) for _, y in records)
    equations = map(terms.beside, [(u - u0) / scale for u, _ in records], sides)
    r = triangle(chain.from_iterable(equations), unknowns + 1)
    if regularisation:
        penalty = np.eye(terms.count, unknowns + 1) * np.sqrt(regularisation * len(all_y))
        r = triangle([r, penalty], unknowns + 1)
    verdict = judge(r[:-1, :-1], [u for u, _ in records], terms)
    if not verdict.sufficient:
        raise DataError(
            f"The input is not persistently exciting for a memory of {memory}: the data matrix "
            f"has rank {verdict.rank}, and {verdict.required} is needed. {verdict.advice}"
        )
    theta = np.linalg.solve(r[:-1, :-1], r[:-1, -1])

    kernels = Kernels(theta[: terms.span] / scale, theta[terms.span : terms.count] / scale**2)
    y0 = mean_y + theta[-1] if offset else 0.0
    error = np.concatenate([y - y0 - kernels.response(u - u0) for u, y in records])
    return assemble(kernels, gather(all_u, all_y, error), delay=delay, u0=u0, y0=y0, dt=dt)
