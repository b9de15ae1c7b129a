"""Short ways to build and compare diagrams in tests."""

import numpy as np

import blockflow as bf
from blockflow import blocks as b

BACKENDS = ("native", "python")


def diagram(blocks, wires=(), outputs=None, inputs=(), name="test", **timing):
    d = bf.Diagram(name, **timing)
    for port in inputs:
        d.input(port)
    for key, block in blocks.items():
        d.add(key, block)
    for wire in wires:
        d.connect(wire)
    d.output(**(outputs or {}))
    return d


def pi_loop(kp=2.0, ki=1.5, noise=0.0):
    plant = b.DiscreteStateSpace([[0.99, 0.01], [-0.02, 0.97]], [[0], [0.03]], [[1, 0]])
    return diagram(
        {
            "r": b.Constant(1),
            "n": b.GaussianNoise(std=noise),
            "e": b.Sum("+--"),
            "pi": b.PID(kp=kp, ki=ki),
            "limit": b.Saturation(-2, 2),
            "plant": plant,
        },
        ["r -> e -> pi -> limit -> plant -> e.u2", "n -> e.u3"],
        {"y": "plant", "u": "limit"},
        dt=0.01,
    )


def assert_same(one, other, tolerance=0.0):
    assert one.names == other.names
    np.testing.assert_array_equal(one.t, other.t)
    for name in one.names:
        assert one[name].shape == other[name].shape
        np.testing.assert_allclose(one[name], other[name], tolerance, tolerance, err_msg=name)
