"""Runs a batch of a sweep: in the lanes of one program, or one by one if it calls Python."""

import threading
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

import numpy as np

from blockflow.backends.layout import Layout
from blockflow.backends.native import Code, NativeMachine, preferred_lanes
from blockflow.compiler import program as ir
from blockflow.compiler.lowering import lower
from blockflow.compiler.plan import Plan
from blockflow.compiler.state import Array
from blockflow.compiler.storage import Storage
from blockflow.errors import BlockflowError
from blockflow.runtime.engine import recorded_outlets, recorded_widths
from blockflow.runtime.inputs import Feed
from blockflow.runtime.pacing import Chunks
from blockflow.runtime.recording import Recording
from blockflow.runtime.result import widening
from blockflow.runtime.running import Run
from blockflow.runtime.session import Session
from blockflow.runtime.sweep_runs import Case, Recipe

REDUCTIONS = ("last", "mean", "rms", "min", "max")
MAX_LANE_BYTES = 2**28
# Sums are formed over blocks of this many ticks, however the time is cut into chunks.
SUM_BLOCK = 256


@dataclass
class Job:
    """What all batches of a group have in common."""

    recipe: Recipe
    runs: int
    count: int
    feed: Feed
    record: tuple[str, ...]
    reduce: str | None


@dataclass
class Outcome:
    """`values` is (runs, columns, ticks), or (runs, columns) where it is reduced."""

    numbers: list[int]
    widths: dict[str, int]
    values: Array
    lengths: list[int]
    failures: dict[int, str]


class Cancelled(Exception):
    pass


class _Collector:
    """Takes rows of shape (ticks, columns, runs), each run's only up to its length."""

    def __init__(self, job: Job, widths: dict[str, int], runs: int) -> None:
        self.reduce, self.widths, self.done = job.reduce, widths, 0
        columns = sum(widths.values())
        start = {None: np.nan, "last": np.nan, "min": np.inf, "max": -np.inf}.get(job.reduce, 0.0)
        self.values = np.full((columns, runs) if job.reduce else (runs, columns, job.count), start)
        self.pending = np.zeros((columns, runs))

    def follow(self, widths: dict[str, int]) -> None:
        """A block that runs in Python shows its width only at its first sample."""
        if widths != self.widths:
            columns = widening(self.widths, widths)
            self.values = self.values.take(columns, axis=0 if self.reduce else 1)
            self.widths, self.pending = widths, self.pending[columns]

    def take(self, rows: Array, lengths: Any) -> None:
        start, self.done = self.done, self.done + len(rows)
        valid = np.arange(start, self.done)[:, None, None] < lengths
        if self.reduce == "last":
            for run in np.flatnonzero(lengths > start):
                self.values[:, run] = rows[min(lengths[run], self.done) - 1 - start, :, run]
            return
        if not valid[-1].all():
            neutral = {None: np.nan, "min": np.inf, "max": -np.inf}.get(self.reduce, 0.0)
            rows = np.where(valid, rows, neutral)
        if self.reduce is None:
            self.values[:, :, start : self.done] = rows.T
        elif self.reduce in ("min", "max"):
            pick = np.minimum if self.reduce == "min" else np.maximum
            self.values = pick(self.values, pick.reduce(rows))
        else:
            with np.errstate(over="ignore"):
                self._add(np.square(rows) if self.reduce == "rms" else np.array(rows), start)

    def _add(self, terms: Array, start: int) -> None:
        while len(terms):
            block, terms = np.split(terms, [SUM_BLOCK - start % SUM_BLOCK])
            block[0] += self.pending
            # NumPy adds whole rows in order, but a single column in an order of its own.
            self.pending = block.sum(axis=0) if block[0].size > 1 else block.cumsum(axis=0)[-1]
            start += len(block)
            if start % SUM_BLOCK == 0:
                self.values, self.pending = self.values + self.pending, np.zeros_like(self.pending)

    def outcome(self, cases: list[Case], lengths: Any, failures: dict[int, str]) -> Outcome:
        numbers, values = [case.number for case in cases], self.values
        if self.reduce in ("mean", "rms"):
            values = (values + self.pending) / np.maximum(lengths, 1)
        if self.reduce:
            sound = (lengths > 0) & [number not in failures for number in numbers]
            values = np.where(sound, np.sqrt(values) if self.reduce == "rms" else values, np.nan).T
        return Outcome(numbers, self.widths, values, lengths.tolist(), failures)


class Worker:
    """A group's program, compiled at its first use. Threads share it."""

    def __init__(self, job: Job, plan: Plan | None = None) -> None:
        self.job, self.plan = job, plan
        self._lock = threading.RLock()
        self._session: Session | None = None
        self._compiled: tuple[Storage, Code, Array] | None = None

    @property
    def calls_python(self) -> bool:
        return bool(self.plan and self.plan.callbacks)

    def run(self, cases: list[Case], cancelled: threading.Event | None = None) -> list[Outcome]:
        with self._lock:
            plan = self.plan = self.plan or self.job.recipe.plan()
        if self.calls_python:
            return [self._alone(case, cancelled) for case in cases]
        lanes = self._compile(plan)[1].lanes
        pieces = (cases[start : start + lanes] for start in range(0, len(cases), lanes))
        return [self._in_lanes(plan, piece, cancelled) for piece in pieces]

    def _compile(self, plan: Plan) -> tuple[Storage, Code, Array]:
        with self._lock:
            if self._compiled is None:
                storage = Storage(plan)
                program = lower(storage, recorded_outlets(plan.flat, self.job.record))
                lanes, cells = preferred_lanes(), Layout(program).size
                while lanes > 2 and (
                    lanes >= 2 * self.job.runs or 8 * lanes * cells > MAX_LANE_BYTES
                ):
                    lanes //= 2
                code = Code(program, lanes)
                start = np.zeros(code.cells)
                code.layout.write(start, storage.encode(storage.initial_state(), 0))
                self._compiled = storage, code, start
            return self._compiled

    def _in_lanes(
        self, plan: Plan, cases: list[Case], cancelled: threading.Event | None
    ) -> Outcome:
        (storage, code, start), job = self._compile(plan), self.job
        machine, layout, runs = NativeMachine(code), code.layout, len(cases)
        memory = machine.memory.reshape(-1, code.lanes)
        memory[:] = start[:, None]
        for lane, case in enumerate(cases):
            blocks = {plan.leaves[path]: block for path, block in case.blocks.items()}
            layout.write(memory[:, lane], storage.encode_parameters(blocks, case.seed))
            for leaf, block in blocks.items():
                if storage.pieces[leaf] or plan.is_gated(leaf):
                    layout.write(
                        memory[:, lane], storage.encode(storage.initial_state_of(leaf, block), None)
                    )
        status, ticks = memory[layout.offsets[code.status]], memory[layout.offsets[layout.ticks]]
        status[runs:] = ir.STOPPED
        collector, chunks = (
            _Collector(job, recorded_widths(plan, job.record), runs),
            Chunks(1.0, None),
        )
        input_widths = {name: region.size for name, region in storage.inputs.items()}
        while (done := collector.done) < job.count and not status.all():
            _check(cancelled)
            size = min(
                chunks.next(done, 16 * code.lanes * layout.outputs + layout.inputs),
                job.count - done,
            )
            rows = np.empty((size, layout.outputs, code.lanes))
            machine.run(size, job.feed.rows(done, size, input_widths), rows)
            collector.take(rows[:, :, :runs], ticks[:runs].astype(int))
        lengths = ticks[:runs].astype(int)
        failed = [case for case, ending in zip(cases, status, strict=False) if ending > ir.STOPPED]
        # The lanes say only that a run failed. Running it alone finds the block and the reason.
        failures = {
            n: why for case in failed for n, why in self._alone(case, cancelled).failures.items()
        }
        return collector.outcome(cases, lengths, failures)

    def _alone(self, case: Case, cancelled: threading.Event | None) -> Outcome:
        job, failures = self.job, {}
        with self._lock:
            session = self._started(case)
            collector = _Collector(job, session.engine.widths, 1)
            try:
                while (done := collector.done) < job.count:
                    _check(cancelled)
                    most = 2**20 // max(collector.pending.size, 1) + 1
                    size = min(job.count - done, max(16, done // 8), most)
                    if self._advance(session, collector, size):
                        break
            except BlockflowError as error:
                failures[case.number] = str(error)
        return collector.outcome([case], np.array([collector.done]), failures)

    def _started(self, case: Case) -> Session:
        """The one-run form of the program, at the start of a case."""
        job = self.job
        if self._session is None:
            recipe = job.recipe
            self._session = Session(
                recipe.base, "native", 0, job.record, recipe.settings, recipe.hints
            )
        self._session.seed = case.seed
        self._session.reset()
        self._session.change(case.settings)
        self._session.reset()
        return self._session

    def _advance(self, session: Session, collector: _Collector, size: int) -> bool:
        feed = self.job.feed.from_row(collector.done)
        session.prepare(feed)
        recording = Recording(session.engine, size, 1, None, None)
        try:
            return Run(session, feed, size, recording, None).to_end(None, False).stopped
        finally:
            collector.follow(recording.engine.widths)
            if recording.used:
                collector.take(
                    recording.rows[: recording.used, :, None], np.array([self.job.count])
                )


def _check(cancelled: threading.Event | None) -> None:
    if cancelled and cancelled.is_set():
        raise Cancelled


class Task:
    """A plain object, which Dask sends as it is and does not search for futures."""

    def __init__(self, job: Job, cases: list[Case]) -> None:
        self.job, self.cases = job, cases


_workers: OrderedDict[str, Worker] = OrderedDict()
_workers_lock = threading.Lock()


def run_remotely(task: Task) -> list[Outcome]:
    """The task for Dask. A process keeps its last few programs, so it compiles each once."""
    with _workers_lock:
        worker = _workers.setdefault(task.job.recipe.token, Worker(task.job))
        while len(_workers) > 8:
            _workers.popitem(last=False)
    return worker.run(task.cases)
