"""Seeded random interconnections of linear blocks against a direct matrix solution."""

import numpy as np
import pytest
from building import diagram
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm

import blockflow as bf
from blockflow import blocks as b

DT = 0.1


def network(seed, continuous):
    """Each system is fed a weighted sum of the input and of any systems' outputs."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(2, 7))
    systems, parts, wires = [], {}, []
    coupling = rng.normal(size=(count, count)) * 0.4 * (rng.random((count, count)) < 0.6)
    drive = rng.normal(size=(count, 1))
    for i in range(count):
        n = int(rng.integers(1, 4))
        a = rng.normal(size=(n, n)) * 0.25 - continuous * np.eye(n)
        direct = rng.normal(size=(1, 1)) * rng.integers(2)
        systems.append((a, rng.normal(size=(n, 1)) / 2, rng.normal(size=(1, n)) / 2, direct))
        block = (b.StateSpace if continuous else b.DiscreteStateSpace)(*systems[-1])
        for _ in range(rng.integers(3)):
            block = diagram({"inner": block}, ["u -> inner"], {"y": "inner"}, ["u"])
        weights = b.Gain([[*coupling[i], *drive[i]]])
        parts |= {f"s{i}": block, f"mux{i}": b.Mux(count + 1), f"weights{i}": weights}
        wires += [f"mux{i} -> weights{i} -> s{i}", f"r -> mux{i}.u{count + 1}"]
        wires += [f"s{j} -> mux{i}.u{j + 1}" for j in range(count)]
    shuffled = {str(name): parts[name] for name in rng.permutation(list(parts))}
    outputs = {f"y{i}": f"s{i}" for i in range(count)}
    d = diagram(shuffled, rng.permutation(wires).tolist(), outputs, ["r"], dt=DT, solver_step=1e-3)

    a, into, out, direct = (block_diag(*matrices) for matrices in zip(*systems, strict=True))
    closing = np.linalg.inv(np.eye(count) - direct @ coupling)
    c, through = closing @ out, closing @ direct @ drive
    a, into = a + into @ coupling @ c, into @ (coupling @ through + drive)
    if continuous:
        both = expm(DT * np.block([[a, into], [np.zeros((1, len(a) + 1))]]))
        a, into = both[:-1, :-1], both[:-1, -1:]
    return d, (a, into, c, through)


def response(a, into, c, through, r):
    x, rows = np.zeros(len(a)), []
    for value in r:
        rows.append(c @ x + through[:, 0] * value)
        x = a @ x + into[:, 0] * value
    return np.array(rows)


@pytest.mark.parametrize(("seed", "continuous"), [(s, s >= 20) for s in range(28)])
def test_the_simulation_matches(seed, continuous, backend):
    d, matrices = network(seed, continuous)
    r = np.random.default_rng(seed).normal(size=12)
    result = d.run(inputs={"r": r}, backend=backend)
    found = np.column_stack([result[name] for name in result.names])
    assert_allclose(found, response(*matrices, r), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("seed", "continuous"), [(s, s >= 20) for s in (*range(8), 20, 21)])
def test_the_linearisation_matches(seed, continuous):
    d, matrices = network(seed, continuous)
    model, r = bf.linearize(d), np.random.default_rng(seed).normal(size=12)
    assert model.A.shape == matrices[0].shape
    found = response(model.A, model.B, model.C, model.D, r)
    assert_allclose(found, response(*matrices, r), rtol=1e-9, atol=1e-9)


def test_a_large_system_is_a_product_that_both_back_ends_sum_alike():
    rng = np.random.default_rng(0)
    matrices = [rng.normal(size=s) / 20 for s in ((150, 150), (150, 1), (3, 150), (3, 1))]
    d = diagram({"s": b.DiscreteStateSpace(*matrices)}, ["r -> s"], {"y": "s"}, ["r"])
    r = rng.normal(size=20)
    native, python = (d.run(inputs={"r": r}, backend=name)["y"] for name in ("native", "python"))
    np.testing.assert_array_equal(native, python)
    assert_allclose(native, response(*matrices, r), atol=1e-13)
    assert_allclose(bf.linearize(d).A, matrices[0], atol=1e-15)


@pytest.mark.parametrize("continuous", [False, True])
def test_a_program_that_is_cut_into_sections(continuous):
    lag = b.ODE("u - x", 1) if continuous else b.DiscreteFilter([0.5], [1, -0.5], period=0.2)
    blocks = {"r": b.Sine(omega=1)} | {f"f{i}": lag for i in range(250)}
    d = diagram(blocks, [" -> ".join(blocks)], {"y": "f249", "z": "f3"}, dt=0.1, solver_step=0.05)
    native, python = (d.run(steps=20, backend=name) for name in ("native", "python"))
    swept = bf.sweep(d, {"r.amplitude": [1, 2]}, steps=20)
    for name in "yz":
        np.testing.assert_array_equal(native[name], python[name])
        np.testing.assert_array_equal(native[name], swept[name][0])
    assert native["z"].std() > 0.01
