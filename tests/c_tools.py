"""Builds and runs exported C."""

import os
import shutil
import subprocess

import numpy as np
import pytest

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITIZED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"]


def need(program):
    """Skips the test where a program is missing, but never in CI."""
    if shutil.which(program) is None:
        (pytest.fail if "CI" in os.environ else pytest.skip)(f"{program} is not installed")
    return program


def run(*command, cwd=None, check=True):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert not check or (done.returncode, done.stderr) == (0, ""), done.stdout + done.stderr
    return done


def build(folder, *sources, flags=SANITIZED):
    run(need("gcc"), *STRICT, *flags, *sources, "-o", "program", "-lm", cwd=folder)
    return folder / "program"


def replay(folder, name, flags=SANITIZED):
    """What the exported test program prints. It has to pass."""
    return run(build(folder, f"{name}.c", f"{name}_replay.c", flags=flags)).stdout


def drive(folder, name, body, flags=SANITIZED):
    """Runs `body` after `init`, and gives the lines of numbers that it prints."""
    (folder / "driver.c").write_text(
        f"""#include <math.h>
#include <stdio.h>
#include "{name}.h"
#define STEP() {name}_step(&state, &parameters, &in, &out)
#define SHOW(value) printf("%.17g ", (double)(value))
#define END() puts("")
{name}_state state;
{name}_parameters parameters;
{name}_inputs in;
{name}_outputs out;
int main(void)
{{
    {name}_init(&state, &parameters);
{body}
    return 0;
}}
"""
    )
    lines = run(build(folder, f"{name}.c", "driver.c", flags=flags)).stdout.splitlines()
    return np.array([line.split() for line in lines], float)
