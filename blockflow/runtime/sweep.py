"""Many runs of one diagram, shared out over vector lanes, threads or a Dask cluster."""

import os
import threading
import warnings
from collections.abc import Generator, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, suppress
from typing import Any

import numpy as np

from blockflow.compiler.plan import Hints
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
from blockflow.runtime.engine import recorded_outlets
from blockflow.runtime.inputs import Feed
from blockflow.runtime.pacing import Progress
from blockflow.runtime.recording import allocate
from blockflow.runtime.result import columns_of
from blockflow.runtime.running import count_ticks
from blockflow.runtime.session import warn_of_callbacks
from blockflow.runtime.simulation import as_names, as_structure
from blockflow.runtime.sweep_batches import REDUCTIONS, Job, Outcome, Task, Worker, run_remotely
from blockflow.runtime.sweep_result import SweepResult
from blockflow.runtime.sweep_runs import Case, Group, Grouping, Reload, choices_of, listed_values

# A whole number of vectors on any processor, and small enough to keep all workers busy.
BATCH = 32
REMOTE_TASKS = 64

Batch = tuple[Worker, list[Case]]


def run_sweep(
    diagram: Structure,
    over: Mapping[str, Any],
    reload: Reload,
    *,
    steps: int | None = None,
    stop: float | None = None,
    grid: bool = False,
    reduce: str | None = None,
    client: Any = None,
    inputs: Mapping[str, Any] | None = None,
    record: str | Iterable[str] = (),
    threads: int | None = None,
    progress: bool | None = None,
) -> SweepResult:
    if reduce is not None and reduce not in REDUCTIONS:
        raise DiagramError(f"reduce cannot be {reduce!r}. {suggest(reduce, REDUCTIONS)}")
    if threads is not None and as_whole("threads", threads) < 1:
        raise DiagramError(f"threads must be 1 or more, not {threads}.")
    base, values = as_structure(diagram), listed_values(over)
    choices = choices_of(values, grid=grid)
    feed = Feed(inputs, base.inputs, series=True)
    grouping = Grouping(base, values, choices, reload, Hints(feed.widths))
    failures = {number: str(error) for number, error in grouping.failures.items()}

    warned: set[str] = set()
    workers = []
    for group in grouping.groups:
        count = count_ticks(group.recipe.base, group.plan.timing.dt, 0, stop, steps, feed)
        if count is None:
            raise DiagramError(f"How long should '{base.name}' run? Give stop or steps.")
        warn_of_callbacks(group.plan, warned)
        job = Job(group.recipe, len(group.cases), count, feed, as_names(record), reduce)
        workers.append(Worker(job, group.plan))
    dt, count, widths = _common_form(grouping.groups, workers, reduce)

    shape = (len(choices), sum(widths.values()), *([] if reduce else [count]))
    table = allocate(shape, "Use `reduce`, or fewer runs.")
    lengths, unfinished = np.zeros(len(choices), int), set(range(len(choices))) - failures.keys()

    def result() -> SweepResult:
        failures.update(dict.fromkeys(unfinished, "The sweep was interrupted."))
        table[[*grouping.failures, *unfinished]] = np.nan
        signals = {name: table[:, column] for name, column in columns_of(widths).items()}
        signals = {n: np.moveaxis(v, 1, -1) if widths[n] > 1 else v for n, v in signals.items()}
        by_run = {
            n: [listed[c[i]] for c in choices] for i, (n, listed) in enumerate(values.items())
        }
        ordered = dict(sorted(failures.items()))
        return SweepResult(
            base.name,
            dt,
            count,
            signals,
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
                table[outcome.numbers], lengths[outcome.numbers] = outcome.values, outcome.lengths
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
        warnings.warn(message, BlockflowWarning, stacklevel=3)
    return result()


def _common_form(
    groups: list[Group], workers: list[Worker], reduce: str | None
) -> tuple[float, int, dict[str, int]]:
    """The tick, the number of rows and the widths, which the runs must share to fit one array."""
    forms = []
    for group, worker in zip(groups, workers, strict=True):
        plan = worker.settled_plan(group.cases[0]) if worker.calls_python else group.plan
        widths = {
            n: plan.widths[o] for n, o in recorded_outlets(plan.flat, worker.job.record).items()
        }
        forms.append((plan.timing.dt, worker.job.count, widths))
    if any(form[2] != forms[0][2] for form in forms):
        raise DiagramError("The runs differ in the widths of their signals. Sweep them apart.")
    if not reduce and any(form != forms[0] for form in forms):
        raise DiagramError("The runs differ in dt or in length. Use `reduce`, or sweep them apart.")
    return forms[0]


def _on_threads(batches: list[Batch], threads: int | None) -> Generator[Outcome, None, None]:
    """Native code lets go of the interpreter. Python callbacks stay on the caller's thread."""
    cancelled = threading.Event()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(int(threads or cores or 1)) as pool:
        try:
            native = (batch for batch in batches if not batch[0].calls_python)
            futures = as_completed([pool.submit(w.run, cases, cancelled) for w, cases in native])
            yield from (future.result() for future in futures)
            yield from (w.run([case]) for w, cases in batches if w.calls_python for case in cases)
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
                yield future.result()
            except distributed.KilledWorker as error:
                raise BlockflowError(
                    f"A batch of the sweep ended every Dask worker that tried it: {error}"
                ) from error
            future.release()
    finally:
        with suppress(Exception):  # the cluster may be gone
            client.cancel(futures)
