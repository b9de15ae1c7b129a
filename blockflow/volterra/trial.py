"""A closed loop in which to try a controller, with its own model as the plant."""

import math

import numpy as np

from blockflow.blocks import Delay, GaussianNoise, Step, Sum, VolterraSystem
from blockflow.diagram import Diagram
from blockflow.volterra.findings import turning_points
from blockflow.volterra.model import VolterraModel
from blockflow.volterra.tuning import Tuning


def trial_loop(model: VolterraModel, controller: Diagram, tuning: Tuning, preview: int) -> Diagram:
    """The reference steps up, then down; then a load strikes the input. The sensor is noisy."""
    # Where a side has no limit, the distance to a turn gives a scale.
    reach = min(np.abs(turning_points(model) - tuning.initial), default=1.0)
    lower = tuning.lower if math.isfinite(tuning.lower) else tuning.initial - reach
    upper = tuning.upper if math.isfinite(tuning.upper) else tuning.initial + reach
    inputs = [tuning.initial, lower + 0.7 * (upper - lower), lower + 0.35 * (upper - lower)]
    rest, first, second = map(float, model.steady_state(inputs))
    travel = min((upper - lower) / tuning.step, 1e5) if tuning.step else 0
    hold = round(model.memory + 5 * (tuning.lag + tuning.filter_samples) + travel + 20)
    dt = model.dt or 1.0

    loop = Diagram("closed_loop", dt=dt)
    loop.steps = preview + 4 * hold
    loop.add("first_step", Step(hold // 2 * dt, rest, first))
    loop.add("second_step", Step((hold // 2 + hold) * dt, 0, second - first))
    loop.add("r", Sum("++"))
    loop.add("controller", controller)
    loop.add("load", Step((preview + hold // 2 + 2 * hold) * dt, 0, 0.1 * (upper - lower)))
    loop.add("loaded", Sum("++"))
    loop.add("plant", VolterraSystem(model, initial=tuning.initial))
    loop.add("noise", GaussianNoise(std=model.evidence.noise if model.evidence else 0.0))
    loop.add("sensor", Sum("++"))
    loop.connect("first_step -> r -> controller -> loaded -> plant -> sensor -> controller.y")
    for wire in ("second_step -> r.u2", "load -> loaded.u2", "noise -> sensor.u2"):
        loop.connect(wire)
    if preview:
        loop.connect("r", loop.add("present", Delay(preview, rest)))
    loop.output(r="present" if preview else "r", y="plant", u="controller")
    return loop
