import functools

import pytest

import blockflow as bf
from blockflow import blocks as b


@pytest.fixture
def pi():
    """u = 2·e + 1.5·∫e, which feeds through."""
    diagram = bf.Diagram("pi", dt=0.1)
    diagram.connect(diagram.input("e"), diagram.add("pid", b.PID(2, 1.5)))
    diagram.output(u="pid")
    return diagram


@pytest.fixture(scope="session")
def shipped():
    """Loads each shipped diagram once, since some run an experiment and fit a model."""
    return functools.cache(bf.load)
