"""Keeps a simulation's state alive while its diagram is changed and compiled anew."""

import sys
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from blockflow.compiler import program as ir
from blockflow.compiler.flatten import Leaf
from blockflow.compiler.plan import Hints, Plan
from blockflow.compiler.program import Program
from blockflow.compiler.storage import Key, State
from blockflow.errors import BlockflowWarning, DiagramError, SimulationError
from blockflow.model.arguments import as_whole
from blockflow.model.block import Block, with_arguments
from blockflow.model.structure import Structure, locate
from blockflow.model.wiring import raise_faults
from blockflow.runtime import snapshot as snapshots
from blockflow.runtime.callbacks import LastCall, NewShapes
from blockflow.runtime.engine import Engine
from blockflow.runtime.failures import explain
from blockflow.runtime.inputs import Feed
from blockflow.runtime.snapshot import Snapshot

# The values given by `set`: block path, then parameter.
Settings = dict[str, dict[str, Any]]


def as_seed(seed: Any) -> int:
    if not 0 <= (whole := as_whole("The seed", seed)) < 2**53:
        raise DiagramError(f"The seed must be from 0 to 2**53 - 1, not {whole}.")
    return whole


def block_at(structure: Structure, path: str) -> Block:
    owner, name = locate(structure, path)
    if not isinstance(block := owner.blocks[name], Block):
        raise DiagramError(f"'{path}' is a subsystem. Name a block in it: {path}/BLOCK.PARAMETER.")
    return block


def split_parameter(name: str) -> tuple[str, str]:
    path, _, parameter = str(name).partition(".")
    if not parameter:
        raise DiagramError(f"'{name}' names no parameter. Write BLOCK.PARAMETER, as in 'pi.kp'.")
    return path, parameter


def changed_block(structure: Structure, path: str, values: Mapping[str, Any]) -> Block:
    block = block_at(structure, path)
    try:
        return with_arguments(block, values)
    except DiagramError as error:
        raise DiagramError(f"'{path}': {error}") from None


def with_settings(base: Structure, settings: Settings) -> Structure:
    structure = base.copy()
    for path, values in settings.items():
        structure.replace(path, changed_block(base, path, values))
    return structure


class Session:
    """A change that is refused leaves everything as it was."""

    def __init__(
        self,
        base: Structure,
        backend: str,
        seed: int,
        record: tuple[str, ...],
        settings: Settings | None = None,
        hints: Hints | None = None,
    ) -> None:
        self.base, self.backend, self.seed, self.record = base, backend, seed, record
        self.settings = settings or {}
        self.last_calls: dict[tuple[str, str], LastCall] = {}
        # What `for_simulation` gave, where that is not the block itself.
        self.resources: dict[str, Block] = {}
        # Whoever needs no warnings about callbacks leaves this unset.
        self._warned: set[str] | None = None
        self.engine = self._compile(base, self.settings, hints or Hints())
        self.reset()

    @property
    def known_input_widths(self) -> dict[str, int | None]:
        """An input keeps the width of its first value, or the one that a block asks for."""
        settled = self.engine.k > 0
        return {
            name: width if settled or width > 1 or self.base.inputs[name] else None
            for name, width in self.engine.input_widths.items()
        }

    def warn_from_now_on(self) -> None:
        self._warned = set()
        warn_of_callbacks(self.engine.plan, self._warned)

    def reset(self) -> None:
        self.resources.clear()
        self.last_calls.clear()
        self._adopt(self.engine, self.engine.storage.initial_state(self.engine.tuned), 0)

    def change(self, settings: Settings) -> None:
        """Make `settings` the values that are set, compiling only if no slot can take them."""
        paths = [
            p for p in {**self.settings, **settings} if settings.get(p) is not self.settings.get(p)
        ]
        self._refuse_open_resources("be changed in mid-run", paths if self.engine.k else [])
        fresh = self.engine.k == 0 and self._at_start(paths)
        if (blocks := self._tuning(settings, paths)) is None:
            engine = self._compile(self.base, settings, self.engine.plan.hints)
            state = self._carried(engine, fresh=paths if fresh else [], may_widen=False)
            self._forget(paths)
            self._adopt(engine, state, self.engine.k)
        else:
            self._forget(paths)
            self.engine.tuned |= blocks
            self.engine.write_parameters(self.seed)
            for leaf, block in blocks.items():
                self._open(leaf)
                if fresh:
                    self.engine.load(self.engine.storage.initial_state_of(leaf, block), 0)
        self.settings = settings

    def swap(self, path: str, block: Any) -> None:
        def inside(other: str) -> bool:
            return other == path or other.startswith(f"{path}/")

        old = self.engine.plan
        base = self.base.copy()
        base.replace(path, block)
        settings = {p: values for p, values in self.settings.items() if not inside(p)}
        seen = {p: shapes for p, shapes in old.hints.seen.items() if not inside(p)}
        # A callback in the old block's place most likely gives signals as wide as that did.
        seen[path] = {
            ("output", o.port): (w,) for o, w in old.widths.items() if o.leaf.path == path
        }
        engine = self._compile(base, settings, replace(old.hints, seen=seen))
        gone = [p for p in {**old.leaves, **engine.plan.leaves} if inside(p)]
        state = self._carried(engine, fresh=gone, may_widen=True)
        self._forget(gone)
        self.base, self.settings = base, settings
        self._adopt(engine, state, self.engine.k)

    def drop_slots(self) -> None:
        """Compile the present values in, so that a zero no longer counts as feeding through."""
        self._recompile(self.engine.plan.hints, slots=False)

    def prepare(self, feed: Feed) -> None:
        """Fit the program to the widths of the inputs, and give it their first row."""
        if any(self.engine.input_widths[name] != width for name, width in feed.widths.items()):
            hints = self.engine.plan.hints
            self._recompile(replace(hints, inputs={**hints.inputs, **feed.widths}))
        while True:
            engine = self.engine
            if 0 not in feed.lengths.values():
                engine.machine.inputs[:] = feed.rows(0, 1, engine.input_widths).ravel()
            if not engine.plan.doubts:
                return
            if len(feed.widths) == len(engine.input_widths):
                memory = engine.machine.memory.copy()
                status = engine.machine.run(1, engine.machine.inputs, engine.machine.outputs)[1]
                engine.machine.memory[:] = memory
                if status > ir.NOT_FINITE:
                    self.recover(engine.program, status)
                    continue
            raise_faults(self.base.name, list(engine.plan.doubts.values()))

    def rehearse(self) -> None:
        """Try a tick and take it back, so that the callbacks have shown what they return."""
        while self.engine.plan.callbacks:
            machine = self.engine.machine
            before = machine.memory.copy()
            status = machine.run(1, machine.inputs, machine.outputs)[1]
            if status <= ir.STOPPED:
                machine.memory[:] = before
                return
            try:
                self.recover(self.engine.program, status)
            except SimulationError:
                return  # the real tick meets it again

    def recover(self, program: Program, status: int) -> None:
        """Deal with a tick that did not finish: compile for new shapes, or raise its error."""
        engine = self.engine
        try:
            if not isinstance(news := engine.callbacks.error, NewShapes):
                raise explain(engine, program, status)
        finally:
            engine.machine.abandon_tick()
            engine.callbacks.error = None
        hints = engine.plan.hints
        seen = {**hints.seen, news.path: {**hints.seen.get(news.path, {}), **news.shapes}}
        self._recompile(replace(hints, seen=seen))

    def snapshot(self, state: State | None = None) -> Snapshot:
        self._refuse_open_resources("be part of a snapshot", list(self.resources))
        plan = self.engine.plan
        return Snapshot(
            self.engine.k,
            plan.timing.dt,
            self.seed,
            snapshots.describe_blocks(plan),
            snapshots.rates_of(plan),
            self.engine.state() if state is None else state,
            dict(self.settings),
            plan.hints,
        )

    def restore(self, snapshot: Snapshot) -> None:
        self._refuse_open_resources("be restored from a snapshot", list(self.resources))
        engine, settings = self.engine, dict(snapshot._settings)
        snapshots.check_blocks(snapshot, engine.plan)
        blocks = None
        if snapshot._hints == engine.plan.hints:
            blocks = self._tuning(settings, list({**self.settings, **settings}))
        if blocks is None:
            engine = self._compile(self.base, settings, snapshot._hints)
        fresh = engine.storage.initial_state()
        snapshots.check_state(snapshot, engine.plan, fresh)
        engine.tuned |= blocks or {}
        self.settings, self.seed = settings, snapshot.seed
        self.last_calls.clear()
        self._adopt(
            engine, {key: snapshot._state.get(key, fresh[key]) for key in fresh}, snapshot.k
        )

    def _tuning(self, settings: Settings, paths: list[str]) -> dict[Leaf, Block] | None:
        """The changed blocks, if the present program serves them."""
        plan, blocks = self.engine.plan, {}
        for path in paths:
            block = changed_block(self.base, path, settings.get(path, {}))
            same_slots = settings.get(path, {}).keys() == self.settings.get(path, {}).keys()
            if not same_slots or not plan.accepts(plan.leaves[path], block):
                return None
            blocks[plan.leaves[path]] = block
        return blocks

    def _at_start(self, paths: list[str]) -> bool:
        """Whether these blocks still have their initial state, so that a new one applies."""
        engine, state = self.engine, self.engine.state()
        leaves = [
            leaf for path in paths if (leaf := engine.plan.leaves.get(path)) and not leaf.hidden
        ]
        starts = (engine.storage.initial_state_of(leaf, engine.block(leaf)) for leaf in leaves)
        return all(np.array_equal(state[key], start[key]) for start in starts for key in start)

    def _compile(
        self, base: Structure, settings: Settings, hints: Hints, *, slots: bool = True
    ) -> Engine:
        structure = with_settings(base, settings)
        if hasattr(self, "engine") and self.engine.k:  # the tick that was inferred has to stay
            structure.dt = self.engine.plan.timing.dt
        plan = Plan(structure, hints, settings if slots else None)
        if plan.doubts and not plan.callbacks and hasattr(self, "engine") and self.engine.k:
            raise_faults(base.name, list(plan.doubts.values()))
        engine = Engine(plan, self.backend, self.record, self.last_calls)
        if self._warned is not None:
            warn_of_callbacks(plan, self._warned)
        return engine

    def _recompile(self, hints: Hints, *, slots: bool = True) -> None:
        engine = self._compile(self.base, self.settings, hints, slots=slots)
        self._adopt(engine, self._carried(engine, fresh=[], may_widen=True), self.engine.k)

    def _carried(self, engine: Engine, *, fresh: list[str], may_widen: bool) -> State:
        """The present state for a new engine, but for the `fresh` blocks' own initial state."""
        state, restarted = engine.storage.initial_state(), set(fresh)
        old = self.engine.state()

        def fitted(key: Key) -> Any:
            values, shape = old[key], state[key].shape
            if values.size == state[key].size:
                return values.reshape(shape)
            if may_widen and (values.size == 1 or values.shape == shape[:1]):
                return np.broadcast_to(values.T, shape[::-1]).T
            raise DiagramError(
                f"This would resize the state of '{key[1]}' from {values.size} to "
                f"{state[key].size} numbers. Replace that block, or start a new simulation."
            )

        for key in state.keys() | old.keys():
            if key[1] in restarted and key[0] != "guess" and may_widen:
                continue
            if key in state and key in old:
                values = fitted(key)
                state[key] = state[key] if key[1] in restarted and key[0] != "guess" else values
            elif key[0] == "state" and not may_widen:
                raise DiagramError(
                    f"This would resize the state of '{key[1]}'. Use replace, which restarts it."
                )
        return state

    def _adopt(self, engine: Engine, state: State, k: int) -> None:
        engine.machine.inputs[:] = (
            self.engine.machine.inputs if engine.input_widths == self.engine.input_widths else 0.0
        )
        self.engine = engine
        engine.load(state, k)
        engine.write_parameters(self.seed)
        for leaf in dict.fromkeys(leaf for leaf, _ in engine.plan.callbacks):
            self._open(leaf)

    def _open(self, leaf: Leaf) -> None:
        engine = self.engine
        if not engine.plan.templates[leaf].calls:
            return
        bound = engine.plan.bound(leaf, engine.block(leaf), self.seed)
        block = engine.callbacks.blocks[leaf] = (
            self.resources.get(leaf.path) or bound.for_simulation()
        )
        if block is not bound:
            self.resources[leaf.path] = block

    def _forget(self, paths: list[str]) -> None:
        for key in [key for key in self.last_calls if key[0] in paths]:
            del self.last_calls[key]
        for path in paths:
            self.resources.pop(path, None)

    def _refuse_open_resources(self, action: str, paths: list[str]) -> None:
        for path in self.resources.keys() & set(paths):
            leaf = self.engine.plan.leaves[path]
            raise DiagramError(
                f"{leaf} keeps its state outside Blockflow, so it cannot {action}. "
                "Reset the simulation, or start a new one."
            )


def warn_of_callbacks(plan: Plan, warned: set[str]) -> None:
    for leaf in dict.fromkeys(leaf for leaf, _ in plan.callbacks if leaf.block.pure):
        template = plan.templates[leaf]
        reason = next(iter(template.fallbacks.values()))
        how = "far slower than compiled"
        if template.impure:
            how = "at every solver stage" if leaf.continuous else "once a sample"
        message = (
            f"{reason.place or leaf.origin}: '{leaf.path}' runs in Python, {how}: "
            f"{reason.reason.rstrip('.')}."
        )
        if message not in warned:
            warned.add(message)
            warnings.warn(message, BlockflowWarning, stacklevel=_depth_of_caller())


def _depth_of_caller() -> int:
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("blockflow."):
        frame, depth = frame.f_back, depth + 1
    return depth
