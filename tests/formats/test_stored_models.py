"""Model files that earlier releases wrote. They are never written again."""

from pathlib import Path

import pytest

from blockflow.volterra import VolterraModel

HERE = Path(__file__).parent


def test_plain_model_version_1():
    model = VolterraModel.load(HERE / "model-1-plain.json")
    assert model.predict([2, 3]).tolist() == [2 + 4, 3 + 1 + 9 + 60 + 400]
    assert (model.dt, model.evidence) == (None, None)


def test_compact_model_version_1():
    model = VolterraModel.load(HERE / "model-1.json")
    assert (model.order, model.memory, model.delay, model.dt) == (3, 1, 1, 0.5)
    assert (model.evidence.input_range, model.evidence.fit) == ((1.5, 3.0), 97.5)
    # μ = [2, 1], so z = [3, 1].
    linear, products, diagonal = 7, 4.5 + 0.75 + 0.125 + 27 / 16, 2 - 0.25 + 2 + 0.125
    assert model.predict([3, 4, 0])[2] == pytest.approx(10 + linear + products + diagonal)
