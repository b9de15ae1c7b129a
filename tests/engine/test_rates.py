"""Periods, offsets, and sampled, enabled and triggered subsystems."""

import numpy as np
import pytest
from building import diagram
from numpy.testing import assert_allclose, assert_array_equal

import blockflow as bf
from blockflow import blocks as b


def counter(**timing):
    """Gives the number of its samples so far, this one included."""
    return b.DifferenceEquation("x + 1", 0, "x + 1", inputs=0, **timing)


def test_200_and_60_hertz_fire_201_and_61_times(backend):
    blocks = {"fast": counter(period=1 / 200), "slow": counter(period=1 / 60)}
    result = diagram(blocks, outputs={"a": "fast", "b": "slow"}).run(stop=1, backend=backend)
    assert result.dt == 1 / 600
    assert (result["a"][-1], result["b"][-1]) == (201, 61)


def test_no_sample_is_missed_in_ten_million_ticks():
    d = diagram({"c": counter(period=0.015)}, outputs={"n": "c"}, dt=0.001)
    result = d.run(steps=10**7 + 1, every=1000)
    assert_array_equal(result["n"], np.arange(0, 10**7 + 1, 1000) // 15 + 1)


@pytest.mark.parametrize(
    ("blocks", "dt"),
    [
        ([b.Step(), b.Sine(frequency=1)], 1),
        ([b.Step(), counter(period=0.25)], 0.25),
        ([counter(period=0.3), counter(period=0.2), b.Constant(1)], 0.1),
        ([counter(period=0.3, offset=0.05)], 0.05),
        ([diagram({"c": counter()}, dt=0.4), counter(period=0.6)], 0.2),
    ],
)
def test_dt_is_inferred(blocks, dt):
    d = diagram({f"b{i}": block for i, block in enumerate(blocks)})
    assert bf.Simulation(d, "python").dt == dt


@pytest.mark.parametrize(
    ("blocks", "timing", "words"),
    [
        ([counter(period=0.3), counter(period=0.2), counter()], {}, r"needs a dt.*b2.*0\.1 would"),
        ([b.ODE("-x", 1, inputs=0)], {}, "needs a dt, because 'b0'"),
        ([counter(period=1 / 60)], {"dt": 0.01}, "1/300 would serve"),
        ([counter(offset=0.15)], {"dt": 0.1}, r"offset 0\.15"),
        ([b.ODE("-x", 1, inputs=0)], {"dt": 1, "solver_step": 0.3}, "does not divide"),
        ([b.ODE("-x", 1, inputs=0)], {"dt": 1, "solver_step": 1e-9}, "over the limit"),
        ([diagram({"c": counter(period=0.3)}, dt=0.2)], {"dt": 0.1}, "the dt of 'b0'"),
    ],
)
def test_timing_that_does_not_fit(blocks, timing, words):
    with pytest.raises(bf.DiagramError, match=words):
        bf.Simulation(diagram({f"b{i}": block for i, block in enumerate(blocks)}, **timing))


def test_before_its_first_sample_a_block_holds_its_initial_value_or_zero(backend):
    late = {"period": 2, "offset": 3}
    blocks = {
        "t": b.Clock(),
        "gain": b.Gain(1, **late),
        "delay": b.UnitDelay(-1, **late),
        "limiter": b.RateLimiter(1, -1, initial=9, **late),
        "system": b.DiscreteStateSpace(0, 0, 3, initial=2, **late),
    }
    names = list(blocks)[1:]
    d = diagram(blocks, [f"t -> {n}" for n in names], {n: n for n in names}, dt=1)
    result = d.run(steps=6, backend=backend)
    assert_array_equal(result["gain"], [0, 0, 0, 3, 3, 5])
    assert_array_equal(result["delay"], [-1, -1, -1, -1, -1, 3])
    assert_array_equal(result["limiter"], [9, 9, 9, 7, 7, 5])
    assert_array_equal(result["system"], [6, 6, 6, 6, 6, 0])


def test_a_sampled_subsystem_gives_what_it_gives_alone(backend):
    blocks = {"lag": b.TransferFunction([1], [1, 1]), "late": b.Delay(2)}
    outputs = {"y": "late", "through": "u"}
    inner = diagram(blocks, ["u -> lag -> late"], outputs, ["u"], dt=0.3, solver_step=0.05)
    outer = diagram({"t": b.Clock(), "s": inner}, ["t -> s"], {"y": "s", "u": "s.through"}, dt=0.1)
    whole = outer.run(steps=30, backend=backend)
    alone = inner.run(inputs={"u": whole.t[::3]}, backend=backend)
    assert_array_equal(whole["y"], alone["y"].repeat(3))
    assert_array_equal(whole["u"], whole.t[::3].repeat(3))


def conditional(inner, control, **timing):
    blocks = {"one": b.Constant(1), "control": b.Sequence(control), "s": inner}
    wires = ["one -> s", f"control -> s.{inner.condition.port}"]
    return diagram(blocks, wires, {"y": "s"}, **timing)


def around(block, **timing):
    return diagram({"x": block}, ["u -> x"], {"y": "x"}, ["u"], **timing)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [5, 5, 6, 6, 6, 7, 8]),
        ({"states": "reset"}, [5, 5, 6, 6, 6, 5, 6]),
        ({"outputs": "reset"}, [0, 5, 6, 0, 0, 7, 8]),
    ],
)
@pytest.mark.parametrize("block", [b.DiscreteIntegrator(initial=5), b.Integrator(5)])
def test_an_enabled_subsystem(block, options, expected, backend):
    inner = around(block)
    inner.enable(**options)
    result = conditional(inner, [0, 1, 1, 0, -1, 2, 1], dt=1).run(steps=7, backend=backend)
    assert_allclose(result["y"], expected)


def test_a_reset_empties_a_delay_line(backend):
    inner = around(b.Delay(3, initial=7))
    inner.enable(states="reset")
    result = conditional(inner, [1, 1, 1, 1, 0, 1, 1, 1, 1]).run(steps=9, backend=backend)
    assert_array_equal(result["y"], [7, 7, 7, 1, 1, 7, 7, 7, 1])


def test_a_sampled_subsystem_looks_at_its_enable_only_at_its_samples(backend):
    inner = around(b.DiscreteIntegrator(method="backward"), dt=2)
    inner.enable()
    result = conditional(inner, [1, 0, 0, 1, 1, 0], dt=1).run(steps=6, backend=backend)
    assert_array_equal(result["y"], [2, 2, 2, 2, 4, 4])


@pytest.mark.parametrize(
    ("edge", "expected"),
    [
        ("rising", [1, 1, 1, 1, 2, 2]),
        ("falling", [0, 0, 1, 1, 1, 2]),
        ("either", [1, 1, 2, 2, 3, 4]),
    ],
)
def test_a_triggered_subsystem(edge, expected, backend):
    inner = around(b.DiscreteIntegrator(method="backward"))
    inner.trigger(edge=edge)
    result = conditional(inner, [1, 2, 0, -1, 3, 0]).run(steps=6, backend=backend)
    assert_array_equal(result["y"], expected)


def test_a_triggered_subsystem_cannot_be_continuous():
    inner = around(b.Integrator())
    inner.trigger()
    with pytest.raises(bf.DiagramError, match=r"'s/x'.*enable the subsystem"):
        bf.Simulation(conditional(inner, [1], dt=1))


def test_a_loop_in_a_subsystem_that_is_off_is_not_solved(backend):
    inner = diagram({"s": b.Sum()}, ["u -> s -> s.u2"], {"y": "s"}, ["u"])
    inner.enable()
    with pytest.raises(bf.SimulationError, match="tick 2"):
        conditional(inner, [0, 0, 1]).run(steps=3, backend=backend)
