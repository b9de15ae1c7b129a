"""Snapshots that a release stored must go on in every later one."""

import pickle
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import blockflow as bf

HERE = Path(__file__).parent


def test_snapshot_1(backend):
    d = bf.load(HERE / "snapshot-1.yaml")
    sim = bf.Simulation(d, backend)
    sim.restore(pickle.loads((HERE / "snapshot-1.pickle").read_bytes()))
    result = sim.run(steps=4)
    t = np.array([2.5, 3, 3.5, 4])
    assert_array_equal(result.t, t)
    assert_allclose(result["e"], (t - 1.5) / 3)
    assert_allclose(result["total"], t**2 / 2)
    assert_array_equal(result["slow"], [1, 2, 2, 3])
    assert_array_equal(result["noise"], d.run(steps=9, seed=3)["noise"][5:])
