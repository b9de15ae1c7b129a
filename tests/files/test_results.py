import csv
import os
import re
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from blockflow import DataError, read_table
from blockflow.files.results import check_result_path, open_stream, save_result

FILES = ["r.csv", "r.npz", "r.mat"]
NAMES = [
    *("y", "Y", "T", "imc/p1.y", "imc_p1_y", "file", "allow_pickle", "end", "blockflow", "2"),
    *("=1+1", "'=1+1", "-u", "@a", "a;=b", 'a,"b"', "débit", "# c", "nan", "x" * 80, "time", "Ts"),
]


@pytest.mark.parametrize("file", FILES)
@pytest.mark.parametrize("rows", [1, 2, 50])
def test_names_and_floats_come_back_exactly(file, rows):
    random = np.random.default_rng(rows)
    t = np.arange(rows) * 0.1
    signals = {
        name: random.normal(size=rows) * 10.0 ** random.integers(-300, 300) for name in NAMES
    }
    signals["vector"] = random.normal(size=(rows, 3))
    save_result(file, t, signals)
    table = read_table(file)
    assert table.names == ["t", *NAMES, "vector[0]", "vector[1]", "vector[2]"]
    assert_array_equal(table.t, t)
    for name, values in signals.items():
        assert_array_equal(table[name], values, strict=True)


@pytest.mark.parametrize("name", NAMES)
def test_each_name_alone_reads_back_from_csv(name):
    save_result("r.csv", np.arange(3.0), {name: np.array([1.234, 5, 6])})
    assert read_table("r.csv")[name].tolist() == [1.234, 5, 6]


@pytest.mark.parametrize("separator", ",;")
def test_no_cell_starts_a_spreadsheet_formula(separator):
    save_result("r.csv", np.zeros(1), dict.fromkeys(NAMES, np.zeros(1)))
    with open("r.csv", encoding="utf-8") as file:
        header = next(csv.reader(file, delimiter=separator))
    assert [cell for cell in header if cell.lstrip().startswith(("=", "+", "-", "@"))] == []


def test_other_programs_read_the_files(capsys):
    t, signals = np.arange(2.0), {"a/b.y": np.array([[1.0, 2], [3, 4]]), "a_b_y": np.ones(2)}
    for file in ("-", "r.npz", "r.mat"):
        save_result(file, t, signals)
    assert (
        capsys.readouterr().out == "t,a/b.y[0],a/b.y[1],a_b_y\n0.0,1.0,2.0,1.0\n1.0,3.0,4.0,1.0\n"
    )
    with np.load("r.npz", allow_pickle=False) as arrays:
        assert arrays.files == ["t", *signals]
        assert_array_equal(arrays["a/b.y"], signals["a/b.y"])
    mat = scipy.io.loadmat("r.mat", simplify_cells=True)
    assert list(mat["blockflow"]["variables"]) == ["t", "a_b_y_2", "a_b_y"]
    assert_array_equal(mat["a_b_y_2"], signals["a/b.y"])


def test_a_newer_version_is_refused():
    save_result("r.npz", np.zeros(1), {})
    with zipfile.ZipFile("r.npz", "a") as archive:
        archive.comment = b"blockflow 2"
    scipy.io.savemat("r.mat", {"t": 0.0, "blockflow": {"version": 2.0}})
    for file in ("r.npz", "r.mat"):
        with pytest.raises(DataError, match="version 2"):
            read_table(file)


def stream_pieces(file, lengths, failure=None):
    with open_stream(file, {"a": 1, "v": 2}) as stream:
        for start, length in zip(np.cumsum([0, *lengths]), lengths, strict=False):
            t = np.arange(start, start + length, dtype=float)
            stream.write(t, {"a": -t, "v": np.column_stack([2 * t, 3 * t])})
        if failure:
            raise failure


@pytest.mark.parametrize("file", FILES)
@pytest.mark.parametrize("failure", [KeyboardInterrupt, DataError, OSError])
def test_a_stream_keeps_its_rows_after_a_failure(file, failure):
    with pytest.raises(failure):
        stream_pieces(file, [3, 0, 1, 4], failure)
    table, t = read_table(file), np.arange(8)
    assert_array_equal([table.t, table["a"], *table["v"].T], [t, -t, 2 * t, 3 * t])
    assert os.listdir() == [file]


def test_a_stream_that_fails_before_its_first_row_leaves_the_old_file(write):
    with pytest.raises(DataError):
        stream_pieces(write("r.csv", "old"), [], DataError)
    assert (os.listdir(), Path("r.csv").read_text()) == (["r.csv"], "old")


@pytest.mark.parametrize("file", FILES[:2])
def test_a_stream_does_not_hold_its_rows(file):
    tracemalloc.start()
    stream_pieces(file, [250] * 100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25_000 * 4 * 8 / 2
    assert len(read_table(file)) == 25_000


@pytest.mark.parametrize(
    ("path", "message"), [("r.txt", ".csv, .npz or .mat"), ("no/r.csv", "no folder")]
)
def test_a_bad_path_is_found_early(path, message):
    with pytest.raises(DataError, match=re.escape(message)):
        check_result_path(path)


def test_clashing_columns_are_refused():
    with pytest.raises(DataError, match=r"y\[0\]"):
        save_result("r.csv", np.zeros(1), {"y": np.zeros((1, 2)), "y[0]": np.zeros(1)})
