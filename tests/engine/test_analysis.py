"""linearize and trim, against closed forms and python-control."""

import math

import control
import numpy as np
import pytest
from building import diagram
from numpy.testing import assert_allclose
from scipy.special import jv

import blockflow as bf
from blockflow import blocks as b


def alone(block, **timing):
    return diagram({"p": block}, ["u -> p"], {"y": "p"}, ["u"], **timing)


def pendulum(angle, step=None):
    def slope(t, x, u):
        return [x[1], u - 9.81 * math.sin(x[0]) - 0.1 * x[1]]

    return alone(b.ODE(slope, [angle, 0], lambda t, x, u: x[0]), dt=0.05, solver_step=step)


def test_the_upright_pendulum_matches_python_control():
    model = bf.linearize(pendulum(math.pi, 0.001))
    exact = control.ss([[0, 1], [9.81, -0.1]], [[0], [1]], [[1, 0]], 0).sample(0.05)
    for system in (model, model.to_control(), model.to_scipy()):
        assert system.dt == 0.05
        for name in "ABCD":
            assert_allclose(getattr(system, name), getattr(exact, name), atol=1e-11)
    assert (model.states, model.inputs, model.outputs) == (("p.x[0]", "p.x[1]"), ("u",), ("y",))


def test_slopes_are_exact_through_a_loop_that_is_already_solved():
    blocks = {"e": b.Sum("+-"), "cube": b.Function("u**3")}
    sim = bf.Simulation(diagram(blocks, ["u -> e -> cube -> e.u2"], {"y": "e"}, ["u"]))
    sim.step(u=10.0)
    assert bf.linearize(sim).D.item() == pytest.approx(1 / 13, rel=1e-14)
    assert bf.linearize(sim, {"u": 2}).D.item() == pytest.approx(1 / 4, rel=1e-8)
    assert sim.k == 1


def test_several_rates_give_the_model_over_their_common_period():
    blocks = {
        "a": b.DiscreteStateSpace(0.5, 1, 1, period=2),
        "c": b.DiscreteStateSpace(0.8, 1, 1, period=3),
        "late": b.Delay(4),
    }
    d = diagram(blocks, ["u -> a -> c -> late"], {"y": "late"}, ["u"], dt=1)
    model, u = bf.linearize(d), np.random.default_rng(0).normal(size=8)
    assert (model.dt, len(model.A)) == (6, 6)
    expected = d.run(inputs={"u": u.repeat(6)})["y"][::6]
    assert_allclose(
        control.forced_response(model.to_control(), inputs=u).outputs, expected, 0, 1e-13
    )


def test_a_python_callback_is_differenced_unless_it_is_impure():
    with pytest.warns(bf.BlockflowWarning, match="jv"):
        model = bf.linearize(alone(b.Function(lambda u: [jv(0, u), u])), {"u": 1})
    assert_allclose(model.D, [[-jv(1, 1)], [1]], rtol=1e-9)
    with pytest.raises(bf.DiagramError, match=r"'p'.*side effects"):
        bf.linearize(alone(b.Function(abs, pure=False)))


def test_an_infinite_slope_is_an_error():
    with pytest.raises(bf.SimulationError, match="slope by 'u'"):
        bf.linearize(alone(b.Function("sqrt(u)")))


def test_trim_finds_the_input_for_an_output_and_stays_there():
    rest = bf.trim(pendulum(0), outputs={"y": 0.5})
    assert rest.inputs["u"] == pytest.approx(9.81 * math.sin(0.5), rel=1e-10)
    sim = bf.Simulation(pendulum(0))
    sim.restore(rest.snapshot)
    assert_allclose(sim.run(stop=5, inputs=rest.inputs)["y"], 0.5, rtol=1e-10)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_trim_finds_the_output_for_an_input_from_an_empty_tank(scale):
    tank = b.ODE(f"{scale} * (u - 0.5 * sqrt(max(x, 0) / {scale}))", 0)
    rest = bf.trim(alone(tank, dt=0.01), inputs={"u": 2})
    assert rest.outputs["y"] == pytest.approx(16 * scale, rel=1e-9)


def test_trim_of_a_loop_with_a_delay_and_two_rates():
    blocks = {
        "e": b.Sum("+-"),
        "pi": b.PID(1, 0.5, period=0.2),
        "late": b.Delay(3),
        "plant": b.TransferFunction([2], [1, 1]),
    }
    wires = ["r -> e -> pi -> late -> plant -> e.u2"]
    rest = bf.trim(diagram(blocks, wires, {"y": "plant", "u": "pi"}, ["r"], dt=0.1), {"r": 3})
    assert rest.outputs == pytest.approx({"y": 3, "u": 1.5})


@pytest.mark.parametrize(
    ("d", "request_"),
    [
        (alone(b.Integrator(), dt=1e-6), {"inputs": {"u": 1e-3}}),
        (alone(b.Saturation(-1, 1)), {"outputs": {"y": 2}}),
        (pendulum(0), {"inputs": {"u": 1}, "outputs": {"y": 1}}),
    ],
)
def test_no_equilibrium_is_an_error(d, request_):
    with pytest.raises(bf.SimulationError, match="No equilibrium"):
        bf.trim(d, **request_)
