import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import blockflow as bf
from blockflow import DiagramError, blocks

AWKWARD = [
    *("$x", "$$", "null", "~", "1e3", "007", "true", "a: b", "a #b", "*a", "&a", "!a", "?a"),
    *("-", "- a", "[a]", "{a}", "a, b", "'", '"', "\\", "%a", "@a", "|", ">", "=", "pi", "é温😀"),
    *("type", "2024-01-31", "</script>", "long " * 50 + "name"),
]
PLUGIN = """
from typing import Any
import blockflow as bf
class Holder(bf.Block):
    text: str = ""
    anything: Any = None
"""


def reloaded(diagram, path="saved.yaml"):
    diagram.save(path)
    return bf.load(path)


def assert_same_results(first, second):
    a, b = (bf.Simulation(d, backend="python").run() for d in (first, second))
    assert list(a.names) == list(b.names)
    assert_array_equal(a.t, b.t)
    for name in a.names:
        assert_array_equal(a[name], b[name])


def test_nested_conditional_and_noisy_diagrams_give_the_same_results():
    inner = bf.Diagram("a title", dt=0.2)
    inner.enable("on", outputs="reset")
    inner.connect(
        inner.input("u", 2), inner.add("i", blocks.DiscreteIntegrator(1 / 3, upper=np.inf))
    )
    inner.output(y="i")
    d = bf.Diagram(dt=0.1, solver_step=0.05)
    d.stop, d.seed = 2.0, 7
    d.add("noise", blocks.GaussianNoise([0.1 + 0.2, 1e-300], 1e22 / 3))
    d.add("gate", blocks.Sine(omega=5))
    d.add("e", blocks.Sum("-+"))
    d.add("s", inner)
    d.connect("noise -> e.u2 -> s -> e")
    d.connect("gate -> s.on")
    d.output(y="s", e="e.y")
    again = reloaded(d)
    assert_same_results(d, again)
    assert (again.blocks["s"].name, again.solver_step) == ("a title", 0.05)
    again.save("twice.yaml")
    assert Path("twice.yaml").read_text() == Path("saved.yaml").read_text()


def test_awkward_names_stay_names():
    d = bf.Diagram("$x: 1")
    for name in AWKWARD:
        part = bf.Diagram(name)
        part.output(**{name: part.input(name)})
        d.connect(d.add(name, part), name)
        d.output(**{name: name})
    again = reloaded(d)
    assert (again.name, list(again.blocks), list(again.outputs)) == (d.name, AWKWARD, AWKWARD)
    assert [part.input_names for part in again.blocks.values()] == [(name,) for name in AWKWARD]
    assert [(w.source, w.target) for w in again.wires] == [(w.source, w.target) for w in d.wires]


def test_awkward_text_stays_text(write):
    holder = bf.load_plugin(write("holder.py", PLUGIN)).Holder
    texts = [*AWKWARD, "<<", " a ", "a\nb\r\n", "\t\x00\x85\u2028\ufeff", "1/2", "${x}", ".inf"]
    d = bf.Diagram()
    for i, text in enumerate(texts):
        d.add(f"b{i}", holder(text, {text: [text, 1, 0.5, None, True]}))
    for block, text in zip(reloaded(d).blocks.values(), texts, strict=True):
        assert (block.text, block.anything) == (text, {text: [text, 1, 0.5, None, True]})


def test_a_fitted_model_is_saved_once_and_inline():
    d = bf.load("example1")
    assert_same_results(d, reloaded(d))
    text = Path("saved.yaml").read_text()
    assert (text.count("model: &"), "example1_experiment" in text) == (1, False)


def test_paths_are_relative_to_the_saved_file(write):
    write("project/data/$u.csv", "u\n1\n2\n4\n")
    os.mkdir("project/diagrams")
    d = bf.Diagram()
    d.output(y=d.add("p", blocks.Playback("project/data/$u.csv", "u")))
    reloaded(d, "project/diagrams/a.yaml").save("project/b.yaml")
    shutil.move("project", "moved")
    for path in ("moved/diagrams/a.yaml", "moved/b.yaml"):
        assert bf.load(path).run(steps=3)["y"].tolist() == [1, 2, 4]


def test_what_a_file_cannot_hold_is_refused_by_name(write):
    class Local(blocks.Gain):
        pass

    holder = bf.load_plugin(write("holder.py", PLUGIN)).Holder
    inner, d = bf.Diagram(), bf.Diagram()
    inner.add("f", blocks.Function(abs))
    d.add("s", inner)
    d.add("mine", Local(2))
    d.add("array", holder(anything=np.ones(2)))
    with pytest.raises(DiagramError, match=r"(?s)'s/f'.*callable.*'mine'.*Local.*'array'.*list"):
        d.save(write("a.yaml", "old"))
    assert Path("a.yaml").read_text() == "old"
