"""The four workloads that other simulators can run too, each measured in a process of its own."""

import importlib
import json
import subprocess
import sys
from unittest import mock

from benchmarks.speed import plain
from benchmarks.speed import workloads as w
from benchmarks.speed.timing import best_of, check_agreement, rounded, seconds

OWN = ["by_hand", "ours", "plain"]
PEERS = ["casadi", "drake", "jaxonomy", "pathsim", "bdsim", "control"]
TIME_LIMIT = 120
RUN_SECONDS = 0.1
MOST_TICKS = 2 * 10**7


def measure(module_name, workload):
    """Set-up is the time to a result of two ticks, in a process that is past its first use."""
    package = "benchmarks.speed" + ("" if module_name in OWN else ".peers")
    try:
        module = importlib.import_module(f"{package}.{module_name}")
    except ImportError:
        return {"name": module_name, "note": "not installed"}
    if not hasattr(module, workload):
        return {"name": module.NAME, "note": ""}
    build, ticks = getattr(module, workload), w.COMPARED[workload]
    with mock.patch.object(w, "CHAIN", 5):  # short, so that the input reaches its end
        check_agreement(module.NAME, build(ticks)(), getattr(plain, workload)(ticks)())
    set_up = seconds(lambda: build(2)())
    run = build(ticks)
    (took,) = best_of(2, run)
    for _ in range(2):  # the first estimate is mostly overhead where the run is quick
        if took < RUN_SECONDS / 2:
            ticks = min(int(ticks * RUN_SECONDS / took), MOST_TICKS)
            run = build(ticks)
            (took,) = best_of(3, run)
    if took < 3 * RUN_SECONDS:  # many short runs are likelier to meet a quiet moment
        took = min(took, *best_of(15, run))
    return {"name": module.NAME, "run": took / ticks / w.UNITS[workload], "set_up": set_up}


def measure_all(peers):
    figures = {}
    for module in (*OWN, *peers):
        for workload in w.UNITS:
            print(f"measuring {module} on {workload}", file=sys.stderr)
            command = [sys.executable, "-m", __name__, module, workload]
            try:
                output = subprocess.check_output(command, text=True, timeout=TIME_LIMIT)
                figures[module, workload] = json.loads(output.splitlines()[-1])
            except subprocess.TimeoutExpired:
                figures[module, workload] = {"note": f"not done in {TIME_LIMIT} s"}
            except subprocess.CalledProcessError:
                figures[module, workload] = {"note": "failed"}
    return figures


def table(figures):
    def cell(module, workload, kind, scale):
        figure = figures[module, workload]
        if kind not in figure:
            return figure["note"]
        value = figure[kind] * scale
        return rounded(value) if value >= 0.005 else "0"

    columns = {
        "pid_loop, ns a tick": ("pid_loop", "run", 1e9),
        "bilinear_rk4, ns a solver step": ("bilinear_rk4", "run", 1e9),
        "chain, ns a block and tick": ("chain", "run", 1e9),
        "one step(), µs": ("single_step", "run", 1e6),
        "pid_loop set-up, s": ("pid_loop", "set_up", 1),
        "chain set-up, s": ("chain", "set_up", 1),
    }
    rows = [["", *columns]]
    for module in dict.fromkeys(module for module, _ in figures):
        name = figures[module, "pid_loop"].get("name", module)
        rows.append([name, *(cell(module, *column) for column in columns.values())])
    return rows


if __name__ == "__main__":
    print("\n" + json.dumps(measure(*sys.argv[1:])))
