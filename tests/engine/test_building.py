"""Composing diagrams, and what is said of faulty ones."""

import sys

import numpy as np
import pytest
from building import assert_same, diagram, pi_loop

import blockflow as bf
from blockflow import blocks as b


def fault_of(d):
    with pytest.raises(bf.DiagramError) as caught:
        bf.Simulation(d, "python")
    return str(caught.value)


def test_handles_and_text_make_the_same_wires():
    d = bf.Diagram("loop", dt=0.01)
    r, e = d.add("r", b.Constant(1)), d.add("e", b.Sum("+-"))
    lag = d.add("lag", b.DiscreteIntegrator())
    d.connect(r, e, lag, e.u2)
    d.output(y=lag["y"])
    np.testing.assert_allclose(d.run(steps=50)["y"], 1 - 0.99 ** np.arange(50))


def test_all_faults_come_in_one_error_with_their_lines():
    d = bf.Diagram("broken")
    for name, block in {"a": b.Constant([1, 2]), "c": b.Constant([1, 2, 3]), "s": b.Sum()}.items():
        d.add(name, block)
    d.add("open", b.Gain(1))
    line = sys._getframe().f_lineno + 1
    d.connect("a -> ghost")
    d.connect("a -> s")
    d.connect("c -> s.u2")
    d.output(y="s.out")
    message = fault_of(d)
    assert "4 faults" in message
    assert f"test_building.py:{line}: a -> ghost" in message
    for part in ("no output 'out'", "open.u", "a.y -> u1 has width 2", "c.y -> u2 has width 3"):
        assert part in message


def test_a_wire_that_only_goes_round_a_subsystem():
    through = diagram({}, outputs={"y": "u"}, inputs=["u"])
    assert "only to itself" in fault_of(diagram({"s": through}, ["s -> s"], {"y": "s"}))


@pytest.mark.parametrize("name", ["", " a", "a.b", "a/b", "a->b", "a\nb", 3, None])
def test_names_that_a_wire_could_not_tell_apart(name):
    with pytest.raises(bf.DiagramError, match="cannot name"):
        bf.Diagram().add(name, b.Clock())


def test_markup_and_accents_are_names():
    inner = diagram({"</script>": b.Constant(2)}, outputs={"$x$": "</script>"})
    sim = bf.Simulation(diagram({"é b": inner}, outputs={"y": "é b.$x$"}), record="é b/</script>")
    sim.set("é b/</script>.value", 3)
    assert sim.step() == {"y": 3, "é b/</script>": 3}


def test_parents_and_simulations_hold_their_own_copies():
    inner = diagram({"g": b.Gain(2)}, ["u -> g"], {"y": "g"}, ["u"])
    outer = diagram({"one": b.Constant(1), "s": inner}, ["one -> s"], {"y": "s"})
    sim, twin = bf.Simulation(outer), outer.copy()
    inner.replace("g", b.Gain(3))
    assert outer.run(steps=1)["y"] == 2
    outer.replace("s/g", b.Gain(5))
    assert (outer.run(steps=1)["y"], twin.run(steps=1)["y"], sim.step()["y"]) == (5, 2, 2)


def test_replace_matches_ports_by_name_and_then_by_position():
    def difference(first, second, order):
        wires = [f"{first} -> s", f"{second} -> s.u2"]
        return diagram({"s": b.Sum("+-")}, wires, {"out": "s"}, order)

    sources = {"five": b.Constant(5), "two": b.Constant(2), "c": difference("r", "y", "ry")}
    d = diagram(sources, ["five -> c", "two -> c.y"], {"u": "c.out"})
    for substitute in (difference("r", "y", "yr"), b.Sum("+-"), difference("p", "q", "pq")):
        swapped = d.copy()
        swapped.replace("c", substitute)
        assert swapped.run(steps=1, backend="python")["u"] == 3


def test_a_port_in_the_middle_of_a_chain_speaks_for_one_side():
    blocks = {"v": b.Constant([1, 2]), "split": b.Demux(2), "s": b.Sum("+-"), "g": b.Gain(10)}
    d = diagram(blocks, ["v -> split.y2 -> s.u2 -> g", "split -> s"], {"y": "g"})
    assert d.run(steps=1)["y"] == -10


def test_a_vector_carries_no_false_loop(backend):
    blocks = {"one": b.Constant(1), "mux": b.Mux(2), "g": b.Gain([2, 3]), "split": b.Demux(2)}
    d = diagram(blocks, ["one -> mux -> g -> split -> mux.u2"], {"y": "g"})
    sim = bf.Simulation(d, backend)
    assert sim.overview.loops == []
    np.testing.assert_array_equal(sim.step()["y"], [2, 6])


@pytest.mark.parametrize("turn", [b.Gain([[0, 1], [1, 1]]), b.Function("[u[1], u[0] + u[1]]")])
def test_a_scalar_state_widens_round_a_loop(turn):
    blocks = {"x": b.UnitDelay(1), "turn": turn}
    result = diagram(blocks, ["x -> turn -> x"], {"y": "x"}).run(steps=4)
    np.testing.assert_array_equal(result["y"], [[1, 1], [1, 2], [2, 3], [3, 5]])


def test_a_loop_whose_width_grows_is_refused():
    blocks = {"one": b.Constant(1), "mux": b.Mux(2), "x": b.UnitDelay()}
    assert "width changes" in fault_of(diagram(blocks, ["one -> mux -> x -> mux.u2"]))


def test_the_order_of_adding_blocks_changes_no_bit():
    d = pi_loop(noise=0.1)
    backwards = d.copy()
    backwards.blocks, backwards.wires = dict(reversed(d.blocks.items())), d.wires[::-1]
    assert_same(d.run(steps=50), backwards.run(steps=50))


class Scaled(bf.Block):
    weights: np.ndarray = np.ones(2)
    count: int = 1
    period = 0.5

    def output(self, t, x, u):
        return self.count * self.weights * u


def test_a_block_of_ones_own_is_immutable_and_checked():
    weights = np.array([1.0, 2.0])
    block = Scaled(weights, 2.0)
    weights[0] = 9
    assert (block.weights.tolist(), block.count, block.dt) == ([1, 2], 2, 0.5)
    with pytest.raises(AttributeError):
        block.count = 3
    for bad in ({"count": 1.5}, {"weights": "ab"}, {"weights": [np.nan]}, {"period": -1}):
        with pytest.raises(bf.DiagramError, match=f"Scaled: {next(iter(bad))}"):
            Scaled(**bad)


def test_an_argument_cannot_pass_for_a_time_offset():
    with pytest.raises(bf.DiagramError, match="another name"):

        class Biased(bf.Block):
            offset: float = 1.0


class NoStart(bf.Block):
    def output(self, t, x, u):
        return u

    def update(self, t, x, u):
        return u


class NoReturn(bf.Block):
    def output(self, t, x, u):
        u + 1


class TooFewArguments(bf.Block):
    def output(self, u):
        return u


class OneForTwo(bf.Block):
    outputs = ("a", "b")

    def output(self, t, x, u):
        return u


@pytest.mark.parametrize(
    ("block", "words"),
    [
        (NoStart(), "start()"),
        (NoReturn(), "`return` missing"),
        (TooFewArguments(), "(self, t, x, u)"),
        (OneForTwo(), "return a tuple"),
    ],
)
def test_faulty_blocks_are_named(block, words):
    message = fault_of(diagram({"one": b.Constant(1), "mine": block}, ["one -> mine"]))
    assert "'mine'" in message
    assert words in message


def test_nesting_has_a_limit():
    d = bf.Diagram()
    for _ in range(49):
        d = diagram({"inner": d})
    with pytest.raises(bf.DiagramError, match="50 deep"):
        diagram({"inner": d})
