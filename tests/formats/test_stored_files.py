"""Files that earlier releases wrote. They are never written again."""

from pathlib import Path

import pytest

import blockflow as bf

HERE = Path(__file__).parent


def test_diagram_version_1():
    diagram = bf.load(HERE / "diagram-1.yaml")
    result = diagram.run(inputs={"d": 0})
    assert (diagram.name, diagram.seed) == ("sample", 5)
    assert result.t.tolist() == [0, 0.5, 1, 1.5]
    assert result["ramp"].tolist() == [0, 1, 2, 3]
    assert result["vector"].tolist() == [[1, -2]] * 4
    assert result["count"].tolist() == [0, 1, 2, 3]
    assert result["slow"].tolist() == [2, 2, 4, 4]


@pytest.mark.parametrize("extension", ["csv", "npz", "mat"])
def test_result_version_1(extension):
    table = bf.read_table(HERE / f"result-1.{extension}")
    assert table.t.tolist() == [0, 0.1, 0.2]
    assert table["y"].tolist() == [1, 1 / 3, -1e-300]
    assert table["loop/plant.x"].tolist() == [[1, 2], [3, 4], [5, 6]]
    assert table["=u"].tolist() == [0, 1, 0]
