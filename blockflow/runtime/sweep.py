"""Many runs of one diagram, shared out over vector lanes, threads or a Dask cluster."""

import os
import threading
import warnings
from collections.abc import Generator, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, suppress
from typing import Any

import numpy as np

from blockflow.compiler.flatten import flatten
from blockflow.compiler.plan import Hints
from blockflow.compiler.state import Array
from blockflow.compiler.widths import widths_asked_of_inputs
from blockflow.errors import (
    BlockflowError,
    BlockflowWarning,
    DiagramError,
    Interrupted,
    import_extra,
    suggest,
)
from blockflow.model.arguments import as_whole
from blockflow.model.structure import Structure
from blockflow.runtime.engine import recorded_widths
from blockflow.runtime.inputs import Feed
from blockflow.runtime.notices import warn_once
from blockflow.runtime.pacing import Progress
from blockflow.runtime.recording import allocate
from blockflow.runtime.result import columns_of, widening, widest
from blockflow.runtime.running import count_ticks
from blockflow.runtime.simulation import as_names, as_structure
from blockflow.runtime.sweep_batches import REDUCTIONS, Job, Outcome, Task, Worker, run_remotely
from blockflow.runtime.sweep_result import SweepResult
from blockflow.runtime.sweep_runs import Case, Group, Grouping, choices_of, listed_values

# A whole number of vectors on any processor, and small enough to keep all workers busy.
BATCH = 32
REMOTE_TASKS = 64
_WIDTHS_DIFFER = "The runs differ in the widths of their signals. Sweep them apart."

Batch = tuple[Worker, list[Case]]


def sweep(
    diagram: Structure,
    over: Mapping[str, Any],
    steps: int | None = None,
    stop: float | None = None,
    grid: bool = False,
    reduce: str | None = None,
    client: Any = None,
    *,
    inputs: Mapping[str, Any] | None = None,
    record: str | Iterable[str] = (),
    threads: int | None = None,
    progress: bool | None = None,
) -> SweepResult:
    """Many runs from one compilation, each equal to its single simulation.

    `over` gives lists of values for block parameters ("pi.kp"), for "seed", or for params of the
    diagram's file. The lists are read side by side, or with `grid`, in every combination.
    `reduce` is "last", "mean", "rms", "min" or "max". `client` is a Dask client; without one, the
    runs go to `threads` threads, one for each core by default.
    """
    if reduce is not None and reduce not in REDUCTIONS:
        raise DiagramError(f"reduce cannot be {reduce!r}. {suggest(reduce, REDUCTIONS)}")
    if threads is not None and as_whole("threads", threads) < 1:
        raise DiagramError(f"threads must be 1 or more, not {threads}.")
    base, values = as_structure(diagram), listed_values(over)
    choices = choices_of(values, grid=grid)
    asked = widths_asked_of_inputs(flatten(base)) if base.inputs else {}
    known = {name: width or asked.get(name) for name, width in base.inputs.items()}
    feed = Feed(inputs, known, series=True)
    grouping = Grouping(base, values, choices, Hints(feed.widths))
    failures = {number: str(error) for number, error in grouping.failures.items()}

    warned: set[str] = set()
    names = as_names(record)
    workers = []
    for group in grouping.groups:
        count = count_ticks(group.recipe.base, group.plan.timing.dt, 0, stop, steps, feed)
        if count is None:
            raise DiagramError(f"How long should '{base.name}' run? Give stop or steps.")
        warn_once(group.plan, warned)
        job = Job(group.recipe, len(group.cases), count, feed, names, reduce)
        workers.append(Worker(job, group.plan))
    dt, count, widths = _common_form(grouping.groups, workers, reduce)

    table = _Table(len(choices), widths, () if reduce else (count,))
    lengths, unfinished = np.zeros(len(choices), int), set(range(len(choices))) - failures.keys()

    def result() -> SweepResult:
        failures.update(dict.fromkeys(unfinished, "The sweep was interrupted."))
        table.values[[*grouping.failures, *unfinished]] = np.nan
        by_run = {
            n: [listed[c[i]] for c in choices] for i, (n, listed) in enumerate(values.items())
        }
        ordered = dict(sorted(failures.items()))
        return SweepResult(
            base.name,
            dt,
            count,
            table.signals(),
            by_run,
            lengths,
            ordered,
            reduce,
            values if grid else None,
        )

    size = BATCH * (1 if client is None else -(-len(choices) // (BATCH * REMOTE_TASKS)))
    batches = [
        (worker, group.cases[start : start + size])
        for worker, group in zip(workers, grouping.groups, strict=True)
        for start in range(0, len(group.cases), size)
    ]
    outcomes = _on_threads(batches, threads) if client is None else _on_cluster(batches, client)
    try:
        with closing(outcomes), Progress(len(choices), "runs", progress) as bar:
            for outcome in outcomes:
                table.put(outcome)
                lengths[outcome.numbers] = outcome.lengths
                failures.update(outcome.failures)
                unfinished.difference_update(outcome.numbers)
                bar.update(len(choices) - len(unfinished))
    except KeyboardInterrupt:
        interrupted = Interrupted()
        interrupted.partial = result()
        raise interrupted from None
    if failures:
        first = min(failures)
        message = (
            f"{len(failures):,} of {len(choices):,} runs failed. Run {first}: {failures[first]}"
        )
        warnings.warn(message, BlockflowWarning, stacklevel=2)
    return result()


class _Table:
    """The values of all runs. It widens when a block in Python first shows that it is a vector."""

    def __init__(self, runs: int, widths: dict[str, int], ticks: tuple[int, ...]) -> None:
        self.runs, self.widths, self.ticks = runs, widths, ticks
        self.values = self._allocate()

    def put(self, outcome: Outcome) -> None:
        values = outcome.values
        if outcome.widths != self.widths:
            if (wide := widest(self.widths, outcome.widths)) is None:
                raise DiagramError(_WIDTHS_DIFFER)
            if wide != self.widths:
                before, columns, self.widths = self.values, widening(self.widths, wide), wide
                self.values = before.take(columns, axis=1, out=self._allocate())
            values = values[:, widening(outcome.widths, wide)]
        self.values[outcome.numbers] = values

    def signals(self) -> dict[str, Array]:
        return {
            name: np.moveaxis(self.values[:, at], 1, -1)
            if isinstance(at, slice)
            else self.values[:, at]
            for name, at in columns_of(self.widths).items()
        }

    def _allocate(self) -> Array:
        shape = (self.runs, sum(self.widths.values()), *self.ticks)
        return allocate(shape, "Use `reduce`, or fewer runs.")


def _common_form(
    groups: list[Group], workers: list[Worker], reduce: str | None
) -> tuple[float, int, dict[str, int]]:
    """The tick, the number of rows and the widths, which the runs must share to fit one array."""
    record = workers[0].job.record
    compiled = [recorded_widths(g.plan, record) for g in groups if not g.plan.callbacks]
    if any(widths != compiled[0] for widths in compiled):
        raise DiagramError(_WIDTHS_DIFFER)
    times = [(g.plan.timing.dt, w.job.count) for g, w in zip(groups, workers, strict=True)]
    if not reduce and len(set(times)) > 1:
        raise DiagramError("The runs differ in dt or in length. Use `reduce`, or sweep them apart.")
    return *times[0], recorded_widths(groups[0].plan, record)


def _on_threads(batches: list[Batch], threads: int | None) -> Generator[Outcome, None, None]:
    """Native code lets go of the interpreter. Python callbacks stay on the caller's thread."""
    cancelled = threading.Event()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(int(threads or cores or 1)) as pool:
        try:
            native = (batch for batch in batches if not batch[0].calls_python)
            futures = as_completed([pool.submit(w.run, cases, cancelled) for w, cases in native])
            for future in futures:
                yield from future.result()
            for worker, cases in batches:
                for case in cases if worker.calls_python else ():
                    yield from worker.run([case])
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)


def _on_cluster(batches: list[Batch], client: Any) -> Generator[Outcome, None, None]:
    """A batch is a pure function of its arguments, so Dask may run it again after a loss."""
    distributed = import_extra("distributed", "dask", "A sweep on a cluster")
    if not isinstance(client, distributed.Client):
        raise DiagramError(
            f"client must be a dask.distributed.Client, not {type(client).__name__}."
        )
    futures = [client.submit(run_remotely, Task(w.job, cases), pure=False) for w, cases in batches]
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield from future.result()
            except distributed.KilledWorker as error:
                raise BlockflowError(
                    f"A batch of the sweep ended every Dask worker that tried it: {error}"
                ) from error
            future.release()
    finally:
        with suppress(Exception):  # the cluster may be gone
            client.cancel(futures)
