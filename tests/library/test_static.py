"""Arithmetic, logic, routing, nonlinearities, tables and a user's own equations."""

import math
import operator

import numpy as np
import pytest
from block_samples import SAMPLES, sample_inputs
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator, interp1d

import blockflow as bf
from blockflow import blocks as b

BITS = [0, 0, 2, -1], [0, 3, 0, 1]


@pytest.mark.parametrize(
    ("block", "inputs", "expected"),
    [
        (b.Sum("-|+"), ([1, 2], [[10, 20], [30, 40]]), [[9, 19], [28, 38]]),
        (b.Sum("-"), ([[1, 2, 3]],), [-6]),
        (b.Product("/*"), ([2, 4], [3, 2]), [1.5, 0.5]),
        (b.Product("/"), ([[2, 4]],), [0.125]),
        (b.Gain([2, 3]), ([[1, 10]],), [[2, 30]]),
        (b.Gain([[1, 2], [3, 4], [5, 6]]), ([[1, 10]],), [[21, 43, 65]]),
        (b.Abs(), ([-2, 3],), [2, 3]),
        (b.Sign(), ([-2, 0, 3],), [-1, 0, 1]),
        (b.Min(), ([[1, 5]], [3]), [[1, 3]]),
        (b.Max(1), ([[1, 5, 2]],), [5]),
        (b.Math("mod"), ([-1, 1], [3, -3]), [2, -2]),
        (b.Math("rem"), ([-1, 1], [3, -3]), [-1, 1]),
        (b.Math("round"), ([0.5, 2.5, -0.5, math.nextafter(0.5, 0)],), [1, 3, -1, 0]),
        (b.Math("reciprocal"), ([4],), [0.25]),
        (b.Math("square"), ([-3],), [9]),
        (b.Compare("<="), ([1, 2, 3], [2, 2, 2]), [1, 1, 0]),
        (b.Compare("<", 2), ([1, 2, 3],), [1, 0, 0]),
        (b.Compare("==", 2), ([1, 2, 3],), [0, 1, 0]),
        (b.Compare("!=", 2), ([1, 2, 3],), [1, 0, 1]),
        (b.Compare(">=", 2), ([1, 2, 3],), [0, 1, 1]),
        (b.Compare(">", 2), ([1, 2, 3],), [0, 0, 1]),
        (b.Logic("and"), BITS, [0, 0, 0, 1]),
        (b.Logic("or"), BITS, [0, 1, 1, 1]),
        (b.Logic("xor"), BITS, [0, 1, 1, 0]),
        (b.Logic("nand"), BITS, [1, 1, 1, 0]),
        (b.Logic("nor"), BITS, [1, 0, 0, 0]),
        (b.Logic("nxor"), BITS, [1, 0, 0, 1]),
        (b.Logic("xor", 1), ([[1, 1, 1], [1, 0, 1]],), [1, 0]),
        (b.Not(), BITS[:1], [1, 1, 0, 0]),
        (b.Mux(2), ([1], [[2, 3]]), [[1, 2, 3]]),
        (b.Demux(2), ([[1, 2, 3, 4]],), [[1, 2]]),
        (b.Demux([1, 3]), ([[1, 2, 3, 4]],), [1]),
        (b.Selector([-1, 0, 0]), ([[1, 2, 3]],), [[3, 1, 1]]),
        (b.Switch(2), ([7] * 3, [1, 2, 3], [9] * 3), [9, 7, 7]),
        (b.MultiportSwitch(2), ([1, 1.9, 2, 2.9], [7] * 4, [9] * 4), [7, 7, 9, 9]),
        (b.MultiportSwitch(2, "clip"), ([-3, 8], [7] * 2, [9] * 2), [7, 9]),
        (b.Saturation(None, [1, 2]), ([-9, 9],), [[-9, -9], [1, 2]]),
        (b.DeadZone(-1, 2), ([-3, 1, 2, 5],), [-2, 0, 0, 3]),
        (b.Quantizer(0.5), ([0.25, 1.25, -0.25, 0.2],), [0.5, 1.5, -0.5, 0]),
        (b.Friction(2, 0.5), ([-2, 0, 4],), [-3, 0, 4]),
        (b.RateLimiter(1, -2, 5), ([9, 9, 0, 4.5],), [6, 7, 5, 4.5]),
        (b.Relay(1, -1, 5, 2), ([0, 1, 0, -1, 0],), [2, 5, 5, 2, 2]),
        (b.Relay(1, -1, 5, 2, period=1, offset=1), ([9, 9],), [2, 5]),
        (b.Backlash(1), ([0.4, 1, 0.6, 0, -1],), [0, 0.5, 0.5, 0.5, -0.5]),
        (b.Function(operator.sub, inputs=2), ([5], [2]), [3]),
        (b.Function(["a * t", 7], inputs=["a"]), ([5, 6],), [[0, 7], [6, 7]]),
        (b.DifferenceEquation("2 * x + u", 1), ([1, 1, 1],), [1, 3, 7]),
        (b.DifferenceEquation("x + u1", 0, lambda t, x, a, c: x * c, 2), BITS, [0, 0, 0, 2]),
    ],
)
def test_worked_answers(respond, block, inputs, expected):
    assert_array_equal(respond(block, *inputs), expected)


@pytest.mark.parametrize(
    ("block", "widths"), [case for case in SAMPLES["Math"] if hasattr(math, case[0].function)]
)
def test_functions_match_the_standard_library(respond, block, widths):
    inputs = sample_inputs(block, widths, 20).values()
    expected = np.vectorize(getattr(math, block.function))(*inputs)
    assert_allclose(respond(block, *inputs), expected, rtol=1e-14)


X, Y = np.array([-1, 0, 0.5, 3]), np.array([2, -1, 0.1, 7])
PROBES = np.concatenate([X, np.random.default_rng(0).uniform(-3, 5, 60)])


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({}, interp1d(X, Y, fill_value="extrapolate")(PROBES)),
        ({"extrapolation": "clip"}, np.interp(PROBES, X, Y)),
        ({"method": "previous"}, interp1d(X, Y, "previous")(PROBES.clip(-1, 3))),
        ({"method": "nearest"}, interp1d(X, Y, "nearest-up")(PROBES.clip(-1, 3))),
    ],
)
def test_tables_match_scipy_and_are_exact_at_breakpoints(respond, arguments, expected):
    y = respond(b.Lookup1D(X, Y, **arguments), PROBES)
    assert_allclose(y, expected, atol=1e-14)
    assert_array_equal(y[:4], Y)


@pytest.mark.parametrize("method", ["linear", "nearest"])
def test_two_dimensional_tables_match_scipy(respond, method):
    values, columns = np.random.default_rng(1).normal(size=(4, 3)), [-2, 0.2, 1]
    table = RegularGridInterpolator((X, columns), values, method, False, fill_value=None)
    y = respond(b.Lookup2D(X, columns, values, method), PROBES, PROBES[::-1])
    assert_allclose(y, table((PROBES, PROBES[::-1])), atol=1e-13)


@pytest.mark.parametrize("method", ["linear", "previous", "nearest"])
def test_a_table_does_not_hide_nan(chain, method):
    diagram = chain(1, b.Constant(-1), b.Math("sqrt"), b.Lookup1D(X, Y, method))
    with pytest.raises(bf.SimulationError):
        diagram.run(steps=1)


def watched_clock(check, relation):
    diagram = bf.Diagram("watched", dt=1)
    clock = diagram.add("clock", b.Clock())
    diagram.connect(
        clock, diagram.add("test", b.Compare(relation, [3, 5])), diagram.add("end", check)
    )
    diagram.output(y=clock)
    return diagram


def test_a_stop_condition_keeps_its_own_row():
    assert_array_equal(watched_clock(b.Stop(), ">=").run(steps=9)["y"], [0, 1, 2, 3])


def test_an_assertion_gives_its_message_and_the_rows_so_far():
    with pytest.raises(bf.SimulationError, match="too late") as caught:
        watched_clock(b.Assertion("too late"), "<").run(steps=9)
    assert "end" in str(caught.value)
    assert_array_equal(caught.value.partial["y"][:3], [0, 1, 2])


@pytest.mark.parametrize("index", [0, 3])
def test_an_index_that_names_no_input_fails_the_run(respond, index):
    with pytest.raises(bf.SimulationError, match="index is not from 1 to 2"):
        respond(b.MultiportSwitch(2), [1, index], [7, 7], [9, 9])


def test_impure_equations_run_once_a_sample_and_break_a_loop(chain):
    calls = []

    def count(t, x, u):
        calls.append(t)
        return u + 1

    diagram = chain(1, b.DifferenceEquation(count, 0, pure=False), b.Gain(2))
    diagram.connect("b1 -> b0")
    assert_array_equal(diagram.run(steps=4)["y"], [0, 2, 6, 14])
    assert calls == [0, 1, 2, 3]
