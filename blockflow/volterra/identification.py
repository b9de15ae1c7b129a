"""A model from records, with every choice made by cross-validation."""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from blockflow.errors import BlockflowWarning, DataError
from blockflow.limits import MAX_MODEL_DELAY, MAX_MODEL_MEMORY
from blockflow.volterra import checks
from blockflow.volterra.checks import Record
from blockflow.volterra.evidence import fit_percent, gather
from blockflow.volterra.findings import cautions
from blockflow.volterra.model import VolterraModel, assemble
from blockflow.volterra.search import Fixed, Search
from blockflow.volterra.training import Training

_FEWEST_SAMPLES = 40


def identify(
    u: ArrayLike,
    y: ArrayLike,
    *,
    delay: int | None = None,
    memory: int | None = None,
    order: int | None = None,
    regularisation: float | None = None,
    u0: float | None = None,
    skip: int | None = None,
    dt: float | None = None,
) -> VolterraModel:
    """The model that predicts held-out parts of a record, or of a list of records, best.

    Whatever is left as None is chosen from the data. `order` is 1, 2 or 3. `regularisation` is
    the noise variance over the prior variance of each part of the model, divided by the number of
    samples. `u0` is the input at the operating point. `skip` is how many outputs to leave out at
    the start of each record. `dt` is the sample time, which the model carries along.

    `model.evidence` has the fit. What calls for care comes as a `BlockflowWarning`.
    """
    fixed = Fixed(
        None if delay is None else checks.whole("delay", delay, 0, MAX_MODEL_DELAY),
        None if memory is None else checks.whole("memory", memory, 0, MAX_MODEL_MEMORY),
        None if order is None else checks.whole("order", order, 1, 3),
        None if regularisation is None else checks.number("regularisation", regularisation, 0),
        None if skip is None else checks.whole("skip", skip, 0, 2**53),
    )
    dt = None if dt is None else checks.positive("dt", dt)
    records = [record for record in checks.records(u, y) if len(record[0]) > (fixed.skip or 0)]
    _check_usable(records, fixed)
    all_u, all_y = (np.concatenate(side) for side in zip(*records, strict=True))
    u0 = float(all_u.mean()) if u0 is None else checks.number("u0", u0)

    lengths = np.array([len(u) for u, _ in records])
    skips = np.minimum(lengths // 8, 100)
    moves_early = not any(np.ptp(u[len(u) // 3 :]) for u, _ in records)
    if fixed.skip is not None or moves_early:
        # In a step test the start is all that there is to learn from.
        fixed = replace(fixed, skip=fixed.skip or 0)
        skips = np.full(len(records), fixed.skip)
    scaled_u = (all_u - all_u.mean()) / all_u.std()
    scaled_y = (all_y - all_y.mean()) / all_y.std()
    starts = np.cumsum([0, *lengths])
    data = Training(scaled_u, scaled_y, starts, scaled_u[starts[:-1]], skips)
    chosen, linear = Search(data, fixed).run()

    constant, kernels = chosen.solution()
    kernels = kernels.rescaled(1 / all_u.std(), all_y.std())
    shift = u0 - all_u.mean()
    y0 = all_y.mean() + constant * all_y.std() + kernels.steady_state()(shift)
    seen = scaled_y[chosen.rows]
    evidence = replace(
        gather(all_u, all_y[chosen.rows], chosen.held_out_error * all_y.std()),
        fit=fit_percent(seen, chosen.held_out_error),
        linear_fit=fit_percent(seen, linear.held_out_error),
    )
    model = assemble(kernels.about(shift), evidence, delay=chosen.shape.delay, u0=u0, y0=y0, dt=dt)
    for caution in cautions(model):
        warnings.warn(caution, BlockflowWarning, stacklevel=2)
    return model


def _check_usable(records: list[Record], fixed: Fixed) -> None:
    count = sum(len(u) - (fixed.skip or 0) for u, _ in records)
    if count < _FEWEST_SAMPLES:
        raise DataError(
            f"There are {count} samples to learn from, and identify needs at least "
            f"{_FEWEST_SAMPLES}. Record more; or, if the memory is known, use fit()."
        )
    span, longest = (fixed.delay or 0) + (fixed.memory or 0), max(len(u) for u, _ in records)
    if span >= longest:
        raise DataError(
            f"The delay and the memory reach back {span:,} samples, and the longest record has "
            f"{longest:,}. Shorten them, or record for longer."
        )
    for name, side in zip(("input", "output"), zip(*records, strict=True), strict=True):
        values = np.concatenate(side)
        peak = np.abs(values).max()
        if peak and not 1e-50 < peak < 1e50:
            raise DataError(f"The {name} reaches {peak:.3g}. Give it in units nearer to 1.")
        if np.ptp(values) <= 1e-13 * peak:
            raise DataError(
                f"The {name} is constant, so there is nothing to learn. Check that it is the "
                "right signal, and record the plant under an input from excite()."
            )
