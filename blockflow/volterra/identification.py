"""A model from records, with every choice made by cross-validation."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from blockflow.errors import DataError, warn
from blockflow.limits import MAX_MODEL_DELAY, MAX_MODEL_MEMORY
from blockflow.volterra import checks
from blockflow.volterra.checks import Record
from blockflow.volterra.drift import drifts
from blockflow.volterra.evidence import fit_percent, gather, is_step_test
from blockflow.volterra.findings import cautions
from blockflow.volterra.local_gains import measured_gains
from blockflow.volterra.model import VolterraModel, assemble
from blockflow.volterra.persistence import SAMPLES_CHECKED, excitation
from blockflow.volterra.record_faults import follows_a_control_law, spike_notes
from blockflow.volterra.search import Fixed, Search
from blockflow.volterra.training import Training

_FEWEST_SAMPLES = 40
_SHORTEST_RECORD = 10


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
    u0 = None if u0 is None else checks.number("u0", u0)
    notes = []
    if step_test := is_step_test([u for u, _ in records]):
        fixed = replace(fixed, order=fixed.order or 1, skip=fixed.skip or 0)
        notes.append(
            "The input makes only one step or a few. The plant is taken to start at rest, and no "
            "step can be held out, so the fit flatters the model. An input from excite() says more."
        )
    model, spikes = _searched(records, fixed, step_test, u0, dt)
    notes += spikes
    if not step_test:
        notes += _gaps_in_excitation(model, records)
    for note in (*notes, *cautions(model)):
        warn(note)
    return model


def _searched(
    records: list[Record], fixed: Fixed, step_test: bool, u0: float | None, dt: float | None
) -> tuple[VolterraModel, list[str]]:
    """The model, and what there is to say of spikes in the data."""
    u, y = (np.concatenate(side) for side in zip(*records, strict=True))
    u0 = float(u.mean()) if u0 is None else u0
    shift = u0 - float(u.mean())
    if abs(shift) > 100 * np.ptp(u):
        raise DataError(
            f"u0 = {u0:.6g} is far from the data, whose input is {u.min():.6g} to {u.max():.6g}."
        )
    lengths = np.array([len(inputs) for inputs, _ in records])
    starts = np.cumsum([0, *lengths])
    skips = np.minimum(lengths // 8, 100) if fixed.skip is None else 0 * lengths + fixed.skip
    scaled_u, scaled_y = (u - u.mean()) / u.std(), (y - y.mean()) / y.std()
    data = Training(scaled_u, scaled_y, starts, scaled_u[starts[:-1]], skips, step_test)
    chosen, linear = Search(data, fixed).run()

    constant, kernels = chosen.solution()
    kernels = kernels.rescaled(1 / u.std(), y.std())
    y0 = y.mean() + constant * y.std() + kernels.steady_state()(shift)
    kernels, settings = (
        kernels.about(shift),
        {"delay": chosen.shape.delay, "u0": u0, "y0": y0, "dt": dt},
    )
    model = assemble(kernels, None, **settings)
    rows, error = chosen.rows, chosen.held_out_error * y.std()
    evidence = replace(
        gather(u, y[rows], error),
        fit=fit_percent(scaled_y[rows], chosen.held_out_error),
        linear_fit=fit_percent(scaled_y[linear.rows], linear.held_out_error),
        gains=measured_gains(model, u, y, starts, rows, error),
        drift=drifts(scaled_u, scaled_y, starts, rows, chosen.held_out_error, model.memory),
        feedback=not model.delay and follows_a_control_law(records, float(error.std())),
    )
    return assemble(kernels, evidence, **settings), [*spike_notes(u, y, starts, rows, error)]


def _gaps_in_excitation(model: VolterraModel, records: list[Record]) -> list[str]:
    # Missing squares are usual, and the prior stands in for them well. Missing frequencies are not.
    inputs = [u[:SAMPLES_CHECKED] - u.mean() for u, _ in records]
    # A poor input makes a short memory look enough, so a longer one is tested too.
    memory = max(model.memory, _SHORTEST_RECORD - 1)
    verdict = excitation(inputs, memory, order=1)
    if 2 * verdict.rank > verdict.required:
        return []
    return [
        f"The input excites only {verdict.rank} of {verdict.required} linear terms, so the fit "
        f"holds only for inputs like this one. {verdict.advice}"
    ]


def _check_usable(records: list[Record], fixed: Fixed) -> None:
    count = sum(len(u) - (fixed.skip or 0) for u, _ in records)
    if count < _FEWEST_SAMPLES:
        raise DataError(
            f"There are {count} samples to learn from, and identify needs at least "
            f"{_FEWEST_SAMPLES}. Record more; or, if the memory is known, use fit()."
        )
    span, longest = (fixed.delay or 0) + (fixed.memory or 0), max(len(u) for u, _ in records)
    if longest < _SHORTEST_RECORD:
        raise DataError(
            f"The longest record has {longest} samples, too few to show any dynamics. "
            "Record for longer without a gap."
        )
    if span >= longest:
        raise DataError(
            f"The delay and the memory reach back {span:,} samples, and the longest record has "
            f"{longest:,}. Shorten them, or record for longer."
        )
    for name, side in zip(("input", "output"), zip(*records, strict=True), strict=True):
        values = np.concatenate(side)
        if np.ptp(values) <= 1e-13 * np.abs(values).max():
            raise DataError(
                f"The {name} is constant, so there is nothing to learn. Check that it is the "
                "right signal, and record the plant under an input from excite()."
            )
