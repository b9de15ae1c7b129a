"""The controller that `design` makes for Example 2 of the paper, as C."""

import ctypes

import numpy as np
import pytest
from c_tools import CORTEX_M4, STRICT, build, need, run

from blockflow import blocks, volterra


@pytest.fixture(scope="module")
def loop(shipped):
    diagram = shipped("example2_noisy").copy()
    model = diagram.blocks["controller"].blocks["model"].model
    diagram.replace("controller", volterra.design(model))
    return diagram


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-12), ("float", 1e-5)])
def test_it_closes_the_loop_with_the_same_result(loop, precision, tolerance, tmp_path):
    loop.export(tmp_path, subsystem="controller", precision=precision, steps=1)
    (tmp_path / "firmware.c").write_text(
        """#include "controller.h"
        static controller_state state;
        static controller_parameters parameters;
        void start(void) { controller_init(&state, &parameters); }
        double control(double r, double y)
        {
            controller_inputs in = {.r = r, .y = y};
            controller_outputs out;
            return controller_step(&state, &parameters, &in, &out) == CONTROLLER_OK ? out.u : 1e9;
        }"""
    )
    flags = ["-O2", "-shared", "-fPIC"]
    firmware = ctypes.CDLL(str(build(tmp_path, "controller.c", "firmware.c", flags=flags)))
    firmware.control.argtypes, firmware.control.restype = [ctypes.c_double] * 2, ctypes.c_double
    firmware.start()

    outside = loop.copy()
    block = blocks.Function(lambda r, y: firmware.control(r, y), ["r", "y"], pure=False)
    outside.replace("controller", block)
    result, expected = outside.run(), loop.run()
    assert np.std(expected["y"] - expected["r"]) < 0.5 * np.std(expected["r"])
    for name in ("y", "u"):
        np.testing.assert_allclose(result[name], expected[name], rtol=0, atol=tolerance)


@pytest.mark.parametrize("precision", ["double", "float"])
def test_it_builds_for_a_cortex_m4(loop, precision, tmp_path):
    loop.export(tmp_path, subsystem="controller", precision=precision, steps=1)
    run(need("arm-none-eabi-gcc"), *STRICT, *CORTEX_M4, "-Os", "-c", "controller.c", cwd=tmp_path)
    sizes = run("arm-none-eabi-size", "controller.o", cwd=tmp_path).stdout.splitlines()[1].split()
    assert int(sizes[0]) > 0
    assert sizes[1:3] == ["0", "0"]
    needed = run("arm-none-eabi-nm", "-u", "controller.o", cwd=tmp_path).stdout
    assert ("__aeabi_d" in needed) == (precision == "double")
