"""The commands, from an experiment to a running controller."""

import re

import numpy as np
import pytest
from scipy.signal import lfilter

import blockflow as bf
from blockflow.cli import main
from blockflow.volterra import VolterraModel


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(line):
    return main(line.split())


def test_from_an_experiment_to_a_controller(tmp_path, capsys):
    assert command("excite --range 0 5 --samples 300 --dt 0.5 --out experiment.csv") == 0
    assert "32 for memory 5" in capsys.readouterr().out
    table = bf.read_table("experiment.csv")
    level = 20 + lfilter([0, 0, 1.2], [1, -0.4], table["u"])
    level[150] = np.nan
    log = np.column_stack([table.t, table["u"], level])
    np.savetxt("log.csv", log, delimiter=",", header="t,pump,<level>", comments="")

    columns = "--input pump --output <level> --order 1"
    assert command(f"identify log.csv {columns} --validate log.csv --out model.json") == 0
    out, err = capsys.readouterr()
    assert re.search(r"Delay +2 samples \(1 s\)", out)
    assert re.search(r"Fit on validation data +100\.0%", out)
    assert "split" in err
    model = VolterraModel.load("model.json")
    assert (model.dt, model.steady_state(1)) == (0.5, pytest.approx(22, abs=1e-3))
    report = (tmp_path / "model.html").read_text(encoding="utf-8")
    assert "&lt;level&gt;" in report
    assert "<level>" not in report

    assert command("design model.json --out made/here --limits 1 4 --rate 2 --preview 4") == 0
    assert re.search(r"Reachable output +2(2|1\.99\d*) to 2(8|7\.99)", capsys.readouterr().out)
    (tmp_path / "model.json").unlink()
    response = bf.load("made/here/closed_loop.yaml").run()
    assert response["y"].tolist() == bf.read_table("made/here/response.csv")["y"].tolist()
    assert response["y"][-1] == pytest.approx(response["r"][-1], abs=1e-3)
    controller = bf.Simulation(bf.load("made/here/controller.yaml"))
    assert [controller.step(r=99, y=25)["u"] for _ in range(3)][-1] == 4
    assert "<svg" in (tmp_path / "made/here/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("excite --range 5 0", "--range"),
        ("identify log.csv --input u --output y --out log.csv", "end the name in .json"),
        ("identify log.csv --input u --output y --out no/model.json", "no folder"),
        ("identify log.csv --input u --output y --dt 5", "sampled every 1 s"),
        ("identify log.csv --input u --output y --out new.json", "at least 40"),
        ("design washout.json --out new", "cannot be inverted safely"),
        ("design log.csv --out new", "not valid JSON"),
        ("demo --out log.csv", "Cannot make the folder"),
    ],
)
def test_bad_input_leaves_nothing_behind(tmp_path, capsys, line, message):
    (tmp_path / "log.csv").write_text("t,u,y\n0,1,2\n1,2,3\n2,0,1\n")
    VolterraModel([1, -1]).save("washout.json")
    assert command(line) == 2
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["log.csv", "washout.json"]


def test_a_swapped_controller_inherits_the_model():
    VolterraModel([8.0]).save("static.json")
    swap = "--set model=static.json --swap controller=imc_sampled"
    assert command(f"run example2 --steps 2 --out run.csv {swap}") == 0
    table = bf.read_table("run.csv")
    assert table["u"][1] == pytest.approx(table["r"][1] / 8)


def test_demo(tmp_path, capsys):
    assert command("demo --out figures") == 0
    rows = re.findall(r"^Example \d.* (\S+)$", capsys.readouterr().out, re.MULTILINE)
    assert (np.array(rows, float) <= [1e-10, 1e-10, 0.07, 0.07, 0.07, 0.15]).all()
    assert len(list((tmp_path / "figures").glob("*.png"))) == 6
