import pickle

import numpy as np
import pytest
from block_samples import RECORDING
from numpy.testing import assert_allclose, assert_array_equal

import blockflow as bf
from blockflow.blocks import Integrator, Playback


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "log.csv").write_text(text)
        return tmp_path / "log.csv"

    return write


def test_rows_are_held_from_their_times(respond):
    y = respond(Playback(RECORDING, ["load", 2]), dt=0.3, steps=5)
    assert_array_equal(y, [[0, 1.5], [10, 2.5], [20, -1], [-10, 4], [-10, 4]])


def test_interpolation_matches_numpy_and_is_seen_by_the_solver(respond, chain):
    block = Playback(RECORDING, "load", interpolate=True, delay=0.1)
    expected = np.interp(np.arange(30) * 0.04 - 0.1, [0, 0.3, 0.45, 0.9], [0, 10, 20, -10])
    assert_allclose(respond(block, dt=0.04, steps=30), expected, atol=1e-12)
    area = chain(1, block, Integrator(), solver_step=0.05).run(stop=1)["y"][-1]
    assert area == pytest.approx(1.5 + 2.25 + 2.25)


def test_a_file_without_times_plays_one_row_a_sample(respond, file):
    path = file("u,v\n5,1\n7,0\n-1,2\n")
    assert_array_equal(respond(Playback(path, "u"), dt=0.3, steps=4), [5, 7, -1, -1])
    assert_array_equal(respond(Playback(path, 1, period=2), steps=6), [5, 5, 7, 7, -1, -1])
    y = respond(Playback(path, "u", interpolate=True, delay=0.5), steps=4)
    assert_array_equal(y, [5, 6, 3, -1])


def test_times_since_1970_lose_no_row(respond, file):
    path = file("time,u\n" + "".join(f"{1_700_000_000.1 + k / 10:.1f},{k**2}\n" for k in range(50)))
    assert_array_equal(respond(Playback(path, "u"), dt=0.1, steps=50), np.arange(50) ** 2)


def test_missing_values_are_refused_and_gaps_are_told(respond, file):
    with pytest.raises(bf.DataError, match=r"log\.csv"):
        Playback(file("t,u\n0,1\n1,\n2,3\n"), "u")
    with pytest.raises(bf.DataError, match="Did you mean 'speed'"):
        Playback(RECORDING, "sped")
    with pytest.warns(bf.BlockflowWarning):
        block = Playback(file("t,u\n0,1\n1,2\n2,3\n3,4\n6,5\n7,6\n8,7\n"), "u")
    assert_array_equal(respond(block, steps=8), [1, 2, 3, 4, 4, 4, 5, 6])


def test_a_block_carries_its_data_to_other_processes(respond, file):
    path = file("u,v\n5,1\n7,0\n")
    sent = pickle.dumps(Playback(path, "u"))
    path.unlink()
    assert_array_equal(respond(pickle.loads(sent), steps=2), [5, 7])


def test_a_diagram_file_finds_its_data_beside_it(file):
    diagram = file("u,v\n5,1\n7,0\n").with_name("play.yaml")
    diagram.write_text(
        "blockflow: 1\nblocks: {p: {type: Playback, path: log.csv, columns: [2, u]}}\n"
        "outputs: {y: p}\n"
    )
    assert_array_equal(bf.load(diagram).run(steps=2)["y"], [[1, 5], [0, 7]])
