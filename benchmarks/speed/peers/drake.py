"""Drake, from systems that are written in C++, so that a run never calls back into Python.

It has no RK4: bilinear_rk4 uses its RK3 at the same fixed step, which is one stage less.
"""

from importlib.metadata import version
from itertools import pairwise

import numpy as np
from pydrake.symbolic import Variable
from pydrake.systems import primitives as p
from pydrake.systems.analysis import ApplySimulatorConfig, Simulator, SimulatorConfig
from pydrake.systems.framework import DiagramBuilder

from benchmarks.speed import workloads as w

NAME = f"Drake {version('drake')}"


def _connect(builder, *systems):
    for source, target in pairwise(systems):
        builder.Connect(source.get_output_port(0), target.get_input_port(0))


def _restarter(simulator):
    context = simulator.get_mutable_context()
    initial = context.Clone()

    def restart():
        context.SetTimeStateAndParametersFrom(initial)
        simulator.Initialize()

    return restart


def _runner(builder, recorded, period, ticks, **integration):
    sinks = [p.LogVectorOutput(system.get_output_port(), builder, period) for system in recorded]
    simulator = Simulator(builder.Build())
    ApplySimulatorConfig(SimulatorConfig(**integration), simulator)
    logs = [sink.FindMutableLog(simulator.get_mutable_context()) for sink in sinks]
    restart = _restarter(simulator)

    def run():
        for log in logs:
            log.Clear()
        restart()
        simulator.AdvanceTo((ticks - 1) * period)
        return logs[0].data()[0].copy()

    return run


def _pid_diagram():
    builder = DiagramBuilder()
    add = builder.AddSystem
    r, e, negative = add(p.ConstantVectorSource([1.0])), add(p.Adder(2, 1)), add(p.Gain(-1.0, 1))
    pi = add(p.LinearSystem([[1.0]], [[w.DT * w.KI]], [[1.0]], [[w.KP]], w.DT))
    limit = add(p.Saturation([-w.LIMIT], [w.LIMIT]))
    plant = add(p.LinearSystem(w.A, w.B, w.C, [[0.0]], w.DT))
    _connect(builder, r, e, pi, limit, plant, negative)
    builder.Connect(negative.get_output_port(), e.get_input_port(1))
    return builder, plant, limit


def pid_loop(ticks):
    builder, *recorded = _pid_diagram()
    return _runner(builder, recorded, w.DT, ticks)


def single_step(ticks):
    builder, plant, _ = _pid_diagram()
    simulator = Simulator(builder.Build())
    restart = _restarter(simulator)
    context = plant.GetMyContextFromRoot(simulator.get_context())

    def run():
        restart()
        advance, read, ys = simulator.AdvanceTo, plant.get_output_port().Eval, []
        for k in range(ticks):
            advance(k * w.DT)
            ys.append(read(context)[0])
        return ys

    return run


def bilinear_rk4(ticks):
    x1, x2, u = map(Variable, ("x1", "x2", "u"))
    slope = [x2 + x2 * u, -x1 - 4 * x2 - x1 * u + u]
    builder = DiagramBuilder()
    add = builder.AddSystem
    sine, hold = add(p.Sine(0.2, 0.7 / w.HOLD, 0.0, 1)), add(p.ZeroOrderHold(w.HOLD, 1))
    plant = add(p.SymbolicVectorSystem(state=[x1, x2], input=[u], dynamics=slope, output=[x1 - x2]))
    _connect(builder, sine, hold, plant)
    # One more sample, so that each tick's hold is integrated.
    return _runner(
        builder,
        [plant],
        w.HOLD,
        ticks + 1,
        integration_scheme="runge_kutta3",
        max_step_size=w.SOLVER_STEP,
        use_error_control=False,
    )


def chain(ticks):
    builder = DiagramBuilder()
    matrices = np.reshape([0.9, 0.1, 1, 0], (4, 1, 1))
    filters = [builder.AddSystem(p.LinearSystem(*matrices, w.DT)) for _ in range(w.CHAIN)]
    for system in filters:
        system.configure_default_state([1.0])
    _connect(builder, builder.AddSystem(p.ConstantVectorSource([2.0])), *filters)
    return _runner(builder, filters[-1:], w.DT, ticks)
