"""The shipped diagrams, and models in diagram files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from volterra_cases import THETA1, THETA2, example1, white

import blockflow as bf
from blockflow.volterra import VolterraModel, paper_controller


def score(result):
    return np.linalg.norm((result["y"] - result["r"])[20:]) / np.linalg.norm(result["r"][20:])


def test_example_1_recovers_the_plant():
    model = bf.load("example1").blocks["controller"].blocks["p1"].model
    assert_allclose(model.theta1, THETA1, atol=1e-10, rtol=0)
    assert_allclose(model.theta2, THETA2, atol=1e-10, rtol=0)


@pytest.mark.parametrize("controller", ["imc", "imc_reduced"])
def test_example_1_tracks_exactly(controller, backend):
    loop = bf.load("example1")
    loop.replace("controller", bf.load(controller))
    result = loop.run(backend=backend)
    assert_allclose(example1(result["u"]), np.sin(2 * np.pi * np.arange(200) / 50), atol=1e-10)
    assert_allclose(result["y"], result["r"], atol=1e-10, rtol=0)


def test_the_inverse_undoes_the_plant():
    u = 0.2 * white(50)
    inverse = bf.load("inverse", {"model": VolterraModel(THETA1, THETA2)})
    assert_allclose(inverse.run(inputs={"v": example1(u)})["u"], u, atol=1e-10)


def test_a_reference_out_of_reach_ends_the_run_and_keeps_the_rows():
    with pytest.raises(bf.SimulationError, match="loop") as caught:
        bf.load("example1", {"amplitude": 2}).run()
    assert len(caught.value.partial) == 40


def test_theorem_2_for_sampled_plants_sums_the_inverted_error():
    controller, error = paper_controller(VolterraModel([2, 1]), sampled=True), [1, 0, 0]
    assert_allclose(controller.run(inputs={"r": error, "y": 0})["u"], [0.5, 0.25, 0.375])


def test_the_printed_loop_is_singular_with_a_sampled_plant():
    loop = bf.load("example2")
    loop.replace("controller", paper_controller(loop.blocks["controller"].blocks["p1"].model))
    with pytest.raises(bf.BlockflowError, match="singular"):
        loop.run()


def test_the_plant_of_example_2_matches_the_matrix_exponential():
    result, x = bf.load("example2_experiment", {"noise": 0}).run(steps=100), [1, 0, 1]
    for u, y in zip(result["u"], result["y"], strict=True):
        assert y == pytest.approx(x[0] - x[1], abs=1e-10)
        x = expm(1.5 * np.array([[0, 1 + u, 0], [-1 - u, -4, u], [0, 0, 0]])) @ x


@pytest.mark.parametrize("memory", [3, 4, 5])
def test_example_2(memory):
    assert score(bf.load("example2", {"memory": memory}).run()) <= 0.07


def test_example_2_over_ten_seeds_at_its_most_fragile_memory():
    scores = [score(bf.load("example2", {"memory": 4, "seed": seed}).run()) for seed in range(10)]
    assert len(set(scores)) == 10
    assert np.median(scores) <= 0.07


def test_example_2_without_the_delay_is_refused():
    with pytest.raises(bf.DiagramError, match="not minimum phase"):
        bf.load("example2", {"delay": 1})


def test_example_2_with_noise_in_the_loop():
    simulation = bf.Simulation(bf.load("example2_noisy"))
    assert score(simulation.run()) <= 0.15
    assert not simulation.overview.loops


def model_in_a_file(folder, spec):
    text = f"blockflow: 1\nblocks:\n  p: {{type: P1, model: {spec}}}\n"
    (folder / "diagram.yaml").write_text(text)
    return bf.load(folder / "diagram.yaml").blocks["p"].model


def test_the_ways_to_give_a_model(tmp_path):
    u = white(100)
    table = np.column_stack([np.arange(100) / 4, u, example1(u)])
    np.savetxt(tmp_path / "log.csv", table, delimiter=",", header="t,pump,level", comments="")
    VolterraModel(THETA1, dt=0.25).save(tmp_path / "model.json")
    for spec in (
        "model.json",
        f"{{theta1: {THETA1.tolist()}, dt: 1/4}}",
        "{fit: log.csv, input: pump, output: level, memory: 5}",
        "{fit: [log.csv, log.csv], input: 2, output: 3, memory: 5}",
        "{fit: example1_experiment, memory: 5, dt: 0.25}",
    ):
        model = model_in_a_file(tmp_path, spec)
        assert_allclose(model.theta1, THETA1, atol=1e-10)
        assert model.dt == 0.25


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("{fit: example1_experiment}", "needs the key 'memory'"),
        ("{fit: example1_experiment, memory: 5, dealy: 1}", "Did you mean 'delay'"),
        ("{fit: example1_experiment, memory: 5, input: pump}", "no output 'pump'"),
        ("{fit: example1_experiment, memory: 5, resample: 1}", "does not apply"),
        ("{fit: example1_experiment, memory: 20}", "not persistently exciting"),
        ("{fit: 3, memory: 1}", "must name"),
        ("{memory: 1}", "'fit', 'identify'"),
        ("nowhere.json", "no file"),
    ],
)
def test_bad_models_in_a_file(tmp_path, spec, message):
    with pytest.raises(bf.DiagramError, match=f"diagram.yaml:3.*{message}"):
        model_in_a_file(tmp_path, spec)
