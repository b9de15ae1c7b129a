"""Blocks as engineers write them, compiled and in Python."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pytest
from building import diagram
from numpy.testing import assert_allclose

import blockflow as bf
from blockflow import blocks as b

if TYPE_CHECKING:
    from numpy.typing import NDArray

both_ways = pytest.mark.parametrize("pure", [True, False])


def response(block, value=1.0, steps=3):
    d = diagram({"c": b.Constant(value), "f": block}, ["c -> f"], {"y": "f"}, dt=1)
    return d.run(steps=steps, backend="python")["y"].tolist()


class Own(bf.Block):
    pure: bool = True


@both_ways
@pytest.mark.parametrize("one", [1.0, [1.0], np.array([1.0])])
def test_a_state_of_one_is_a_number_and_a_vector(pure, one):
    block = b.DifferenceEquation(lambda t, x, u: math.sin(2 * x) + x[0], one, pure=pure)
    assert_allclose(response(block, steps=2), [1, math.sin(2) + 1])


@both_ways
@pytest.mark.parametrize(
    "f", [lambda u: [u, u[0]], lambda u: (u, u[:1]), lambda u: [u[:1], u[1], np.array([1.0])]]
)
def test_unequal_parts_are_joined(pure, f):
    assert response(b.Function(f, pure=pure), [1, 2], steps=1) == [[1, 2, 1]]


class Motion(NamedTuple):
    place: float
    speed: float


class Cart(Own):
    def start(self):
        return Motion(0.0, 1.0)

    def output(self, t, x, u):
        return x.place

    def update(self, t, x, u):
        return x._replace(place=x.place + x.speed, speed=x.speed + u)


@both_ways
def test_a_named_tuple_keeps_its_names(pure):
    assert response(Cart(pure), steps=4) == [0, 1, 3, 6]


class Cycle(Own):
    def start(self):
        return 0

    def output(self, t, x, u):
        levels = [5 * u, 6 * u, 7 * u]
        return levels[x] + 10 * levels[(x + 1) % 3]

    def update(self, t, x, u):
        return (x + 1) % 3


@both_ways
@pytest.mark.filterwarnings("ignore:.*runs in Python")
def test_a_state_that_starts_as_an_int_can_index(pure):
    assert response(Cycle(pure), steps=4) == [65, 76, 57, 65]


def test_a_whole_signal_does_not_repeat_a_list():
    with pytest.raises(bf.SimulationError, match="TypeError"):
        response(b.Function(lambda u: [1, 2] * u, pure=False), 2)


class Turning(Own):
    def start(self):
        return np.arange(6.0).reshape(2, 3)

    def output(self, t, x, u):
        return x[0]

    def update(self, t, x, u):
        return x.T


@both_ways
def test_a_matrix_state_keeps_its_shape(pure):
    with pytest.raises(bf.BlockflowError, match=r"shape \(3, 2\) for a state of shape \(2, 3\)"):
        response(Turning(pure))


def test_a_state_with_a_misspelt_method_is_pointed_out():
    class Still(bf.Block):
        def start(self):
            return 0.0

        def output(self, t, x, u):
            return x

        def derivatives(self, t, x, u):
            return u

    with pytest.warns(bf.BlockflowWarning, match="'f'.*never changes"):
        response(Still())


def test_an_annotation_counts_though_its_import_never_ran():
    class Twice(bf.Block):
        gains: NDArray[np.float64]

        def output(self, t, x, u):
            return self.gains * 2

    assert response(Twice([1, 2]), steps=1) == [[2, 4]]


def test_a_class_may_be_decorated_and_give_a_period():
    @dataclasses.dataclass(frozen=True)
    class Scaled(bf.Block):
        gain: float

        def output(self, t, x, u):
            return self.gain * t

    class Slow(Scaled):
        period: float = 2

    assert response(Slow(3), steps=4) == [0, 0, 6, 6]


def own_init(self, gain):
    self.gain = gain


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: type("A", (bf.Block,), {"__init__": own_init})(2), "annotated attributes"),
        (lambda: setattr(b.PID(), "kp", 2), "immutable.*sim.set"),
        (lambda: type("A", (bf.Block,), {"dt": 0.5}), "`period`"),
        (lambda: type("A", (Own,), {"__annotations__": {"gain": float}}), "'gain'.*a default"),
        (lambda: b.PID(Kp=2), "Did you mean 'kp'"),
        (lambda: b.Saturation(1), r"Saturation\(lower, upper.*missing.*'upper'"),
    ],
)
def test_common_mistakes_name_their_cure(make, words):
    with pytest.raises(bf.DiagramError, match=words):
        make()
