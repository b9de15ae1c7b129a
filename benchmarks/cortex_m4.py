"""Code and RAM size, on a Cortex-M4, of the controller that `design` makes for Example 2.

Needs arm-none-eabi-gcc with newlib.
"""

import subprocess
import tempfile
from pathlib import Path

import blockflow as bf
from blockflow import volterra

COMPILER = [
    *("arm-none-eabi-gcc", "-std=c99", "-Os", "-ffunction-sections", "-fdata-sections"),
    *("-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"),
]
FIRMWARE = """\
#include "controller.h"

controller_state state;
controller_parameters parameters;
controller_inputs inputs;
controller_outputs outputs;

void start(void)
{
    controller_init(&state, &parameters);
    for (;;) controller_step(&state, &parameters, &inputs, &outputs);
}
"""


def measure(controller: bf.Diagram, precision: str, folder: Path) -> str:
    def run(*command: str) -> str:
        return subprocess.check_output(command, cwd=folder, text=True)

    def sizes(file: str) -> list[int]:
        return [int(size) for size in run("arm-none-eabi-size", file).splitlines()[1].split()[:3]]

    controller.export(folder, name="controller", precision=precision)
    (folder / "firmware.c").write_text(FIRMWARE)
    run(*COMPILER, "-fstack-usage", "-c", "controller.c", "firmware.c")
    linking = ["--specs=nano.specs", "-nostartfiles", "-Wl,--gc-sections,--entry=start"]
    run(*COMPILER, *linking, "controller.o", "firmware.o", "-lm", "-o", "firmware.elf")
    frames = [int(line.split()[-2]) for line in (folder / "controller.su").read_text().splitlines()]
    code, linked, structs = sizes("controller.o")[0], sizes("firmware.elf"), sizes("firmware.o")[2]
    return f"| `{precision}` | {code:,} | {sum(linked[:2]):,} | {structs:,} | {sum(frames):,} |"


if __name__ == "__main__":
    designed = volterra.design(bf.load("example2_noisy").blocks["controller"].blocks["model"].model)
    print("| Precision | Code | Linked | Structs | Stack |\n|---|--:|--:|--:|--:|")
    for real in ("double", "float"):
        with tempfile.TemporaryDirectory() as scratch:
            print(measure(designed, real, Path(scratch)))
