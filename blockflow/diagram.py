"""The public diagram: a structure that can also be run, saved, drawn and exported."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from blockflow.atomic import PathLike
from blockflow.errors import DiagramError
from blockflow.files.registry import adapt
from blockflow.model.block import Block
from blockflow.model.structure import Part, Structure
from blockflow.runtime.result import Result
from blockflow.runtime.simulation import Simulation

if TYPE_CHECKING:
    from blockflow.runtime.sweep_result import SweepResult
    from blockflow.view.drawing import Drawing


class Diagram(Structure):
    """Named blocks and the wires between them.

    `dt` is the base tick; it may be left out where the blocks' periods settle it. `solver_step`
    is the RK4 step of the continuous blocks: it divides `dt`, and is `dt` by default.
    """

    # Loads the diagram's file again, with other params. None if it came from no file.
    _reload: "_Reload | None" = None

    def run(
        self,
        stop: float | None = None,
        steps: int | None = None,
        inputs: Mapping[str, Any] | None = None,
        *,
        backend: str = "native",
        seed: int | None = None,
        record: str | Iterable[str] = (),
        **options: Any,
    ) -> Result:
        """Short for `Simulation(self, backend, seed, record).run(stop, steps, inputs, …)`."""
        return Simulation(self, backend, seed, record).run(stop, steps, inputs, **options)

    def save(self, path: PathLike) -> None:
        """Write a diagram file, from which `load` makes a diagram with the same results."""
        from blockflow.files.diagram_writer import write_diagram

        write_diagram(self, path)

    def draw(self, path: PathLike | None = None, **options: Any) -> "Drawing":
        """Lay the diagram out, and write it to an .svg, .png or .pdf file if `path` is given."""
        from blockflow.view.drawing import draw

        return draw(self, path, **options)

    def export(
        self,
        path: PathLike,
        to: str | None = None,
        *,
        subsystem: str | None = None,
        name: str | None = None,
        parameters: str | Iterable[str] | None = None,
        seed: int | None = None,
        precision: str = "double",
        inputs: Mapping[str, Any] | None = None,
        steps: int | None = None,
        fmi_version: str | float | None = None,
    ) -> list[Path]:
        """Write C code into the folder `path`, or an FMU, and return the files.

        `to` is "c" or "fmu"; by default "fmu" if `path` ends in .fmu. `subsystem` is the path of
        a part to export alone. `name` names the files and starts the identifiers. `parameters`
        lists what stays tunable, such as "pi.kp"; by default, numbers and short vectors do.

        For C, `precision` is "double" or "float", and `inputs` and `steps` choose the run that
        the test program replays. For an FMU, `fmi_version` is "3.0", the default, or "2.0".
        """
        from blockflow.export.exporting import export

        return export(
            self,
            path,
            to,
            subsystem=subsystem,
            name=name,
            parameters=parameters,
            seed=seed,
            precision=precision,
            inputs=inputs,
            steps=steps,
            fmi_version=fmi_version,
        )

    def _repr_svg_(self) -> str | None:
        from blockflow.view.drawing import notebook_svg

        return notebook_svg(self)

    def __repr__(self) -> str:
        return f"<Diagram '{self.name}': {len(self.blocks)} blocks, {len(self.wires)} wires>"

    def _adopt(self, name: str, block: Any) -> Part:
        """Also takes the systems of other packages that some block type can stand for."""
        known = isinstance(block, Block | Structure)
        return super()._adopt(name, block if known else adapt(block) or block)


def load(
    path: PathLike, params: Mapping[str, Any] | None = None, *, allow_native_code: bool = False
) -> Diagram:
    """Read a diagram file, or the shipped diagram of that name. `params` override its own.

    No code from the file is run. A block that loads native code, as an FMU does, is refused
    without `allow_native_code`.
    """
    diagram = load_within(path, params, allow_native_code=allow_native_code)
    place = os.path.abspath(path) if os.path.isfile(path) else path
    diagram._reload = _Reload(place, dict(params or {}), allow_native_code, diagram.copy())
    return diagram


def load_within(
    path: PathLike,
    params: Mapping[str, Any] | None = None,
    *,
    allow_native_code: bool = False,
    inherited: Mapping[str, Any] | None = None,
) -> Diagram:
    """As `load`, for a file that takes those of another diagram's params that it declares."""
    from blockflow.files.diagram_reader import read_diagram

    return read_diagram(
        path,
        params,
        factory=Diagram,
        run=Diagram.run,
        allow_native_code=allow_native_code,
        inherited=inherited,
    )


def sweep(
    diagram: Diagram,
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
) -> "SweepResult":
    """Many runs from one compilation, each equal to its single simulation.

    `over` gives lists of values for block parameters ("pi.kp"), for "seed", or for params of the
    diagram's file. The lists are read side by side, or with `grid`, in every combination.
    `reduce` is "last", "mean", "rms", "min" or "max". `client` is a Dask client; without one, the
    runs go to `threads` threads, one for each core by default.
    """
    from blockflow.runtime.sweep import run_sweep
    from blockflow.runtime.sweep_runs import differences

    def reload(params: Mapping[str, Any]) -> Structure:
        source = diagram._reload
        if source is None or differences(source.as_loaded, diagram) != []:
            why = "comes from no file" if source is None else "was edited since it was loaded"
            raise DiagramError(
                f"To sweep '{next(iter(params))}', the diagram's file must be loaded again, but the "
                f"diagram {why}. Name a block's parameter, as in 'pi.kp'."
            )
        allowed = source.allow_native_code
        return load_within(source.path, {**source.params, **params}, allow_native_code=allowed)

    return run_sweep(
        diagram,
        over,
        reload,
        steps=steps,
        stop=stop,
        grid=grid,
        reduce=reduce,
        client=client,
        inputs=inputs,
        record=record,
        threads=threads,
        progress=progress,
    )


class _Reload(NamedTuple):
    path: PathLike
    params: Mapping[str, Any]
    allow_native_code: bool
    as_loaded: Structure
