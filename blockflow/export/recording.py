"""Simulates an exported diagram, to have a run that its C can be compared with."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from blockflow.compiler.program import Role
from blockflow.compiler.state import Array
from blockflow.errors import DiagramError, SimulationError
from blockflow.export.model import Model, Parent
from blockflow.limits import MAX_REPLAY_VALUES
from blockflow.model.structure import Structure
from blockflow.runtime.inputs import Feed
from blockflow.runtime.result import Result
from blockflow.runtime.running import count_ticks
from blockflow.runtime.simulation import Simulation

USUAL_TICKS = 200
# Unless the user asks for a length, these keep the test program small and the export quick.
MOST_TICKS = 1000
MOST_VALUES = 20_000
MOST_PARENT_TICKS = 1_000_000


class Recording(NamedTuple):
    """A row for each tick, with the ports side by side."""

    inputs: Array
    outputs: Array
    source: str


def record(model: Model, inputs: Mapping[str, Any] | None, steps: int | None) -> Recording:
    """Without `inputs`, the first stimulus that runs to its end, or else the one that got furthest.

    A failure counts only if the user chose the inputs, or else if it leaves no row.
    """
    widths = {name: region.size for name, region in model.storage.inputs.items()}
    ports = (r for r in model.program.regions if r.role in (Role.INPUT, Role.OUTPUT))
    columns = sum(region.size for region in ports)
    feed = Feed(inputs, widths, series=True, complete=inputs is not None)
    count = feed.length() if steps is None else count_ticks(model.structure, 1, 0, None, steps, feed)
    if count is None:
        count = max(1, min(_own_length(model), MOST_TICKS, MOST_VALUES // columns))
    if not 1 <= count <= MAX_REPLAY_VALUES // columns:
        raise DiagramError(
            f"The test program can replay 1 to {MAX_REPLAY_VALUES // columns:,} ticks of this "
            f"diagram, not {count:,}. Change steps."
        )
    stimuli = _stimuli(model, count) if inputs is None else [(inputs, "the inputs that were given")]
    best, failure = None, None
    for given, source in stimuli:
        feed = Feed(given, widths, series=True)
        length = min(count, feed.length() or count)
        result, failure = _run(model.structure, model.seed, length, given)
        if failure and inputs is not None:
            raise failure
        if len(result) > (len(best.outputs) if best else 0):
            rows = np.broadcast_to(feed.rows(0, length, widths), (length, sum(widths.values())))
            parts = [result[name].reshape(len(result), -1) for name in model.structure.outputs]
            best = Recording(rows[: len(result)], np.hstack(parts), source)
        if not failure:
            break
    if best is None:
        assert failure
        raise failure
    return best


def _own_length(model: Model) -> int:
    structure, dt = model.structure, model.dt
    if model.parent:
        structure, dt = model.parent.structure, model.parent.plan.timing.dt
    ticks = count_ticks(structure, dt, 0, None, None, Feed(None, {}, series=True))
    return USUAL_TICKS if ticks is None else -(-ticks // round(model.dt / dt))


def _stimuli(model: Model, count: int) -> Iterator[tuple[Mapping[str, Any], str]]:
    if not model.storage.inputs:
        yield {}, "no inputs"
        return
    if model.parent and (seen := _seen_in_parent(model, model.parent, count)):
        yield seen, f"the inputs that it has in '{model.parent.structure.name}'"
    random = np.random.default_rng(0)
    for low, high in ((-1, 1), (0.5, 1.5), (0, 0.01)):
        levels = {
            name: np.repeat(random.uniform(low, high, (count, region.size)), 5, axis=0)[:count]
            for name, region in model.storage.inputs.items()
        }
        yield levels, f"random steps from {low} to {high} on its inputs"


def _seen_in_parent(model: Model, parent: Parent, count: int) -> dict[str, Array] | None:
    """A parent with Python code is not run: that code may drive a device."""
    every = round(model.dt / parent.plan.timing.dt)
    ticks = (count - 1) * every + 1
    if parent.plan.callbacks or parent.plan.doubts or parent.structure.inputs:
        return None
    names = {port: f"{parent.path}.{port}" for port in model.storage.inputs}
    watched = parent.structure.copy()
    watched.outputs = {}
    # A port may share its name with an output, and `record` would then pick that one.
    if any(name in parent.plan.flat.signals for name in names.values()):
        return None
    simulation = Simulation(watched, seed=model.seed, record=names.values())
    try:
        result = simulation.run(steps=min(ticks, MOST_PARENT_TICKS), every=every, progress=False)
    except SimulationError as error:
        result = error.partial
    if len(result) < 2:
        return None
    return {port: result[name].reshape(len(result), -1) for port, name in names.items()}


def _run(
    structure: Structure, seed: int, steps: int, inputs: Mapping[str, Any]
) -> tuple[Result, SimulationError | None]:
    try:
        return Simulation(structure, seed=seed).run(None, steps, inputs, progress=False), None
    except SimulationError as error:
        return error.partial, error
