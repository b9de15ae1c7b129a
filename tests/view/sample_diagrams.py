"""Diagrams to draw: the figures of a control textbook, and seeded random ones."""

import random
import re

from blockflow import blocks as b
from blockflow.model.structure import Structure


def build(name, blocks, wires, inputs=(), dt=None, **outputs):
    diagram = Structure(name, dt)
    for port in inputs:
        diagram.input(port)
    for key, block in blocks.items():
        diagram.add(key, block)
    for wire in re.split(r"(?<!&amp);", wires):
        diagram.connect(wire)
    diagram.output(**outputs)
    return diagram


def lag(pole=1.0):
    return b.TransferFunction([1], [1, pole])


def pid_loop():
    blocks = {
        "r": b.Step(time=0),
        "e": b.Sum("+-"),
        "pi": b.PID(kp=2, ki=1.5),
        "load": b.Sum("++"),
        "plant": b.TransferFunction([1], [1, 2, 1]),
        "sensor": lag(50),
        "measured": b.Sum("++"),
        "noise": b.GaussianNoise(std=0.01),
    }
    wires = "r->e->pi->load->plant->sensor->measured->e.u2; d->load.u2; noise->measured.u2"
    return build("pid loop", blocks, wires, ["d"], dt=0.01, y="plant", u="pi")


def pid_from_parts():
    blocks = {
        "e": b.Sum("+-"),
        "kp": b.Gain(2),
        "ki": b.Gain(0.5),
        "kd": b.Gain(0.1),
        "unwind": b.Sum("++"),
        "integral": b.Integrator(),
        "slope": b.TransferFunction([1, 0], [0.1, 1]),
        "v": b.Sum("+++"),
        "limit": b.Saturation(-1, 1),
        "excess": b.Sum("+-"),
        "kb": b.Gain(5),
        "plant": lag(),
    }
    wires = (
        "r->e->kp->v->limit->plant->e.u2; e->ki->unwind->integral->v.u2; e->kd->slope->v.u3;"
        "limit->excess->kb->unwind.u2; v->excess.u2"
    )
    return build("anti-windup", blocks, wires, ["r"], y="plant", u="limit")


def cascade():
    blocks = {
        "e1": b.Sum("+-"),
        "outer": b.PID(kp=2, ki=1, period=0.1),
        "e2": b.Sum("++-"),
        "inner": b.PID(kp=5, period=0.01),
        "motor": lag(10),
        "shaft": b.Integrator(),
        "tacho": b.Gain(0.2),
        "feedforward": b.Gain(0.7),
    }
    wires = (
        "r->e1->outer->e2->inner->motor->shaft->e1.u2; motor->tacho->e2.u3; r->feedforward->e2.u2"
    )
    return build("cascade", blocks, wires, ["r"], angle="shaft", speed="motor")


def classic_imc():
    blocks = {"e": b.Sum("+-"), "q": lag(3), "plant": lag(), "model": lag(), "d": b.Sum("+-")}
    wires = "r->e->q->plant->d->e.u2; q->model->d.u2"
    return build("imc", blocks, wires, ["r"], y="plant")


def state_feedback():
    blocks = {"u": b.Sum("+--"), "v": b.Integrator(), "x": b.Integrator()}
    blocks |= {"damping": b.Gain(0.4), "spring": b.Gain(9)}
    wires = "force->u->v->x->spring->u.u3; v->damping->u.u2"
    return build("oscillator", blocks, wires, ["force"], y="x")


def two_by_two():
    blocks = {f"e{i}": b.Sum("+-") for i in (1, 2)} | {f"c{i}": b.PID(ki=1) for i in (1, 2)}
    blocks |= {f"g{i}": lag(i) for i in (11, 12, 21, 22)} | {f"s{i}": b.Sum() for i in (1, 2)}
    wires = "r1->e1->c1->g11->s1->e1.u2; r2->e2->c2->g22->s2->e2.u2; c1->g21->s2.u2; c2->g12->s1.u2"
    return build("two by two", blocks, wires, ["r1", "r2"], y1="s1", y2="s2")


def multivariable():
    tanks = build(
        "tanks",
        {"both": b.Mux(2), "mix": b.Gain([[1, 0.3], [0.2, 1]]), "fill": lag(), "each": b.Demux(2)},
        "pump1->both->mix->fill->each; pump2->both.u2",
        ["pump1", "pump2"],
        level1="each.y1",
        level2="each.y2",
    )
    blocks = {f"e{i}": b.Sum("+-") for i in (1, 2)} | {f"c{i}": b.PID(ki=1) for i in (1, 2)}
    wires = "r1->e1->c1->tanks; r2->e2->c2->tanks.pump2; tanks->e1.u2; tanks.level2->e2.u2"
    outputs = {"h1": "tanks.level1", "h2": "tanks.level2"}
    return build("levels", blocks | {"tanks": tanks}, wires, ["r1", "r2"], **outputs)


def observer():
    estimator = build(
        "observer",
        {"b": b.Gain(2), "l": b.Gain(4), "innovation": b.Sum("+-"), "rate": b.Sum("+++")}
        | {"x": b.Integrator(), "a": b.Gain(-1), "c": b.Gain(1)},
        "u->b->rate->x->a->rate.u2; x->c->innovation.u2; y->innovation->l->rate.u3",
        ["u", "y"],
        estimate="x",
    )
    blocks = {"u": b.Sum("+-"), "plant": lag(), "observer": estimator, "k": b.Gain(3)}
    wires = "r->u->plant->observer.y; u->observer->k->u.u2"
    return build("observer feedback", blocks, wires, ["r"], y="plant")


def four_axes():
    """Four cascaded loops that share their actuators: 62 blocks."""
    blocks = {"targets": b.Constant([1, 2, 3, 4]), "each": b.Demux(4), "all": b.Mux(4)}
    blocks |= {"mix": b.Gain(2), "rotors": lag(20), "torques": b.Demux(4)}
    wires = ["targets->each", "all->mix->rotors->torques"]
    axis = {"e": b.Sum("+-"), "p": b.Gain(2), "limit": b.Saturation(-3, 3), "v": b.Sum("+-")}
    axis |= {"pi": b.PID(ki=1), "load": b.Sum(), "gust": b.Step(), "j": b.Gain(1.5)}
    axis |= {"rate": b.Integrator(), "angle": b.Integrator(), "hold": b.ZeroOrderHold(period=0.1)}
    axis |= {"gyro": lag(), "noise": b.GaussianNoise(), "measured": b.Sum()}
    for i in "1234":
        blocks |= {name + i: block for name, block in axis.items()}
        wires.append(
            "each.y#->e#->p#->limit#->v#->pi#->all.u#; gust#->load#.u2; noise#->measured#.u2;"
            "torques.y#->load#->j#->rate#->angle#->hold#->e#.u2;"
            "rate#->gyro#->measured#->v#.u2".replace("#", i)
        )
    return build("four axes", blocks, ";".join(wires), **{f"y{i}": f"angle{i}" for i in "1234"})


def sixty_blocks():
    """Twelve stages in series, each with a loop of its own, inside one outer loop."""
    blocks, wires, last = {"error": b.Sum("+-")}, ["r->error"], "error"
    for i in range(1, 13):
        blocks |= {f"e{i}": b.Sum("+-"), f"k{i}": b.Gain(i), f"limit{i}": b.Saturation(-1, 1)}
        blocks |= {f"g{i}": lag(i), f"h{i}": b.Gain(0.5)}
        wires.append(f"{last}->e{i}->k{i}->limit{i}->g{i}->h{i}->e{i}.u2")
        last = f"g{i}"
    return build("stages", blocks, ";".join([*wires, f"{last}->error.u2"]), ["r"], y=last)


AWKWARD_NAMES = ["</script>", "<b>", "$x$", "a &amp; b", "\"'`", "<!--", "__proto__", "%{x} $$"]


def awkwardly_named():
    """A chain of gains with those names, the last of them in a subsystem."""
    *outer, innermost = AWKWARD_NAMES
    inner = build("<i>", {innermost: b.Gain(2)}, f"<u>->{innermost}", ["<u>"], **{"$y$": innermost})
    blocks = {"clock": b.Clock()} | {name: b.Gain(2) for name in outer} | {"<sub>": inner}
    return build("</title><b>", blocks, "->".join(blocks), dt=1, **{"<br>": "<sub>"})


TEXTBOOK = [
    pid_loop,
    pid_from_parts,
    cascade,
    classic_imc,
    state_feedback,
    two_by_two,
    multivariable,
    observer,
    sixty_blocks,
]


def random_diagram(seed, size=None, depth=0):
    """Any wiring at all, mostly from earlier blocks, with now and then an input left open."""
    rng = random.Random(seed)
    diagram = Structure(f"random {seed}")

    def name(stem, number):
        return stem + str(number) + rng.choice(["", "", "", "_W", " with a long name"])

    def subsystem():
        return random_diagram(rng.random(), rng.randint(0, 6), depth + 1) if depth < 2 else lag()

    makers = [
        lambda: b.Sum("".join(rng.choices("+-", k=rng.choice([1, 2, 2, 2, 3, 3, 4, 6])))),
        lambda: b.Sum("+-"),
        lambda: b.Gain(rng.choice([2, -0.12345, [1, 2, 3]])),
        lambda: b.TransferFunction([1, 2], [1, 2.5, rng.random()]),
        lambda: rng.choice([b.Mux, b.Demux])(rng.randint(1, 4)),
        lambda: rng.choice([b.Step(), b.Switch(), b.Product(), b.UnitDelay(), b.Saturation(0, 1)]),
        b.UnitDelay,
        subsystem,
    ]
    sources = [str(diagram.input(name("in", i))) for i in range(rng.randint(0, 3))]
    targets = []
    for i in range(rng.randint(1, 16) if size is None else size):
        block = rng.choice(makers)()
        handle = diagram.add(name("b", i), block)
        targets += [(handle[port], len(sources)) for port in block.input_names]
        sources += [str(handle[port]) for port in block.output_names]
    for target, earlier in targets if sources else ():
        near = sources[max(0, earlier - 3) : earlier + 4 * (rng.random() < 0.3)]
        if rng.random() < 0.95:
            diagram.connect(rng.choice(near if near and rng.random() < 0.85 else sources), target)
    for i in range(rng.randint(0, 3) if sources else 0):
        diagram.output(**{name("out", i): rng.choice(sources[-6:])})
    return diagram


def random_chain(seed):
    """A path long enough to be folded, with feedback and feedforward of any reach."""
    rng = random.Random(seed)
    length = rng.randint(30, 50)
    blocks = {f"b{i}": b.Sum() if rng.random() < 0.2 else lag() for i in range(length)}
    wires = ["->".join(["r", *blocks])]
    for name in [name for name, block in blocks.items() if isinstance(block, b.Sum)]:
        wires.append(f"b{rng.choice([length - 1, rng.randrange(length)])}->{name}.u2")
    return build(f"chain {seed}", blocks, ";".join(wires), ["r"], y=f"b{length - 1}")
