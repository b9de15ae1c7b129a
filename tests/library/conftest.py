import numpy as np
import pytest
from block_samples import sample_diagram

import blockflow as bf


@pytest.fixture
def respond():
    """Run one block on rows for its inputs, and give its first output."""

    def run(block, *rows, dt=1.0, steps=None, solver_step=None, seed=0, backend="python"):
        rows = [np.asarray(column, dtype=float) for column in rows]
        diagram = sample_diagram(block, [column[0].size for column in rows], dt)
        diagram.solver_step = solver_step
        simulation = bf.Simulation(diagram, backend=backend, seed=seed)
        inputs = dict(zip(block.input_names, rows, strict=True))
        return simulation.run(steps=steps, inputs=inputs)[block.output_names[0]]

    return run


@pytest.fixture
def chain():
    """A diagram of blocks in series, whose output is y."""

    def build(dt, *blocks, solver_step=None):
        diagram = bf.Diagram("chain", dt=dt, solver_step=solver_step)
        handles = [diagram.add(f"b{i}", block) for i, block in enumerate(blocks)]
        diagram.connect(*handles)
        diagram.output(y=handles[-1])
        return diagram

    return build
