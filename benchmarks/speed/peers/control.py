"""python-control. It joins linear systems into one, so its chain is a product of dense matrices.

It has no RK4. In bilinear_rk4 a step of RK4 is the update of a discrete-time system, which is
several times quicker than any of its solvers held to that step.
"""

import control as ct
import numpy as np

from benchmarks.speed import workloads as w

NAME = f"python-control {ct.__version__}"


def _pid_system():
    def clip(t, x, v, params):
        return min(max(v[0], -w.LIMIT), w.LIMIT)

    blocks = [
        ct.summing_junction(["r", "-y"], "e", dt=w.DT),
        ct.ss(1, w.DT * w.KI, 1, w.KP, w.DT, inputs="e", outputs="v"),
        ct.nlsys(None, clip, dt=w.DT, inputs="v", outputs="u"),
        ct.ss(w.A, w.B, w.C, 0, w.DT, inputs="u", outputs="y"),
    ]
    return ct.interconnect(blocks, inputs="r", outputs=["y", "u"])


def pid_loop(ticks):
    loop, times = _pid_system(), np.arange(ticks) * w.DT
    return lambda: ct.input_output_response(loop, times, 1.0, squeeze=False).outputs[0]


def single_step(ticks):
    loop, r = _pid_system(), np.ones(1)

    def run():
        x, ys = np.zeros(loop.nstates), []
        for _ in range(ticks):
            ys.append(loop.output(0, x, r)[0])
            x = loop.dynamics(0, x, r)
        return ys

    return run


def bilinear_rk4(ticks):
    def slope(x1, x2, u):
        return x2 + x2 * u, -x1 - 4 * x2 - x1 * u + u

    def rk4(t, x, inputs, params):
        (x1, x2), (u,), h = x.tolist(), inputs.tolist(), w.SOLVER_STEP
        a1, a2 = slope(x1, x2, u)
        b1, b2 = slope(x1 + h / 2 * a1, x2 + h / 2 * a2, u)
        c1, c2 = slope(x1 + h / 2 * b1, x2 + h / 2 * b2, u)
        d1, d2 = slope(x1 + h * c1, x2 + h * c2, u)
        return x1 + h / 6 * (a1 + 2 * b1 + 2 * c1 + d1), x2 + h / 6 * (a2 + 2 * b2 + 2 * c2 + d2)

    plant = ct.nlsys(rk4, lambda t, x, u, params: x[0] - x[1], states=2, inputs=1, outputs=1, dt=1)
    u = np.repeat(0.2 * np.sin(0.7 * np.arange(ticks)), w.SOLVER_STEPS)
    steps = np.arange(len(u))
    return lambda: ct.input_output_response(plant, steps, u).outputs[:: w.SOLVER_STEPS]


def _in_series(systems):
    """Joined by halves, which is far quicker than one at a time."""
    half = len(systems) // 2
    return ct.series(_in_series(systems[:half]), _in_series(systems[half:])) if half else systems[0]


def chain(ticks):
    system = _in_series([ct.ss(0.9, 0.1, 1, 0, 1) for _ in range(w.CHAIN)])
    times, u, initial = np.arange(ticks), np.full(ticks, 2.0), np.ones(w.CHAIN)
    return lambda: ct.forced_response(system, times, u, initial).outputs
