"""Small diagram files with their right values, or with words that their error must hold."""

from pathlib import Path

import numpy as np
import pytest
from ruamel.yaml import YAML

import blockflow as bf

yaml = YAML(typ="safe")
yaml.default_flow_style = False
CASES = {
    name: case
    for file in sorted(Path(__file__).parent.glob("cases_*.yaml"))
    for name, case in yaml.load(file).items()
}


@pytest.fixture
def file_of(tmp_path):
    def write(case):
        yaml.dump({"blockflow": 1, **case["diagram"]}, tmp_path / "case.yaml")
        return tmp_path / "case.yaml"

    return write


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "expect" in case])
def test_values(name, backend, file_of):
    case = CASES[name]
    d = bf.load(file_of(case))
    rows = len(next(iter(case["expect"].values())))
    result = d.run(steps=None if "stop" in case["diagram"] else rows, backend=backend)
    stepper = bf.Simulation(d, backend)
    ticks = [stepper.step() for _ in range(rows)]
    for signal, values in case["expect"].items():
        assert result[signal].shape == np.shape(values)
        np.testing.assert_allclose(result[signal], values, rtol=0, atol=case.get("tol", 1e-12))
        np.testing.assert_array_equal([tick[signal] for tick in ticks], result[signal])


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "error" in case])
def test_errors(name, backend, file_of):
    case = CASES[name]
    with pytest.raises(bf.BlockflowError) as caught:
        bf.load(file_of(case)).run(steps=5, backend=backend)
    for word in case["error"]:
        assert str(word).lower() in str(caught.value).lower()
    if "partial" in case:
        assert len(caught.value.partial.t) == case["partial"]
