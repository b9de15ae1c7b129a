"""The arguments that several commands share."""

import argparse
from collections.abc import Mapping
from typing import Any

from blockflow.diagram import Diagram, load
from blockflow.errors import DiagramError
from blockflow.files.diagram_reader import parse_value
from blockflow.files.registry import load_plugin
from blockflow.model.block import Block, with_arguments


def add_plugin_argument(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--plugin",
        action="append",
        default=[],
        metavar="FILE.py",
        help="run this Python file, and use the block types that it defines",
    )


def load_plugins(arguments: argparse.Namespace) -> None:
    for path in arguments.plugin:
        load_plugin(path)


def add_diagram_arguments(parser: argparse.ArgumentParser) -> None:
    """Add DIAGRAM, --set, --swap, --plugin and --allow-native-code, for `load_diagram`."""
    parser.add_argument("diagram", metavar="DIAGRAM", help="a diagram file, or a shipped name")
    group = parser.add_argument_group("the diagram")
    group.add_argument(
        "--set",
        action="append",
        default=[],
        type=assignment,
        metavar="NAME=VALUE",
        help="change a param of the file (kp=3), or a parameter of a block (pi.kp=3)",
    )
    group.add_argument(
        "--swap",
        action="append",
        default=[],
        type=assignment,
        metavar="BLOCK=FILE",
        help="put the diagram in FILE in the place of a block",
    )
    add_plugin_argument(group)
    group.add_argument(
        "--allow-native-code",
        action="store_true",
        help="let the file load native code, such as an FMU; only for files that you trust",
    )


def load_diagram(arguments: argparse.Namespace, extra: Mapping[str, Any] | None = None) -> Diagram:
    """The diagram with the user's changes: params first, then swaps, then block parameters.

    `extra` holds further settings, as if given by --set.
    """
    load_plugins(arguments)
    settings = {name: parse_value(text) for name, text in arguments.set} | dict(extra or {})
    params = {name: value for name, value in settings.items() if "." not in name}
    diagram = load(arguments.diagram, params, allow_native_code=arguments.allow_native_code)
    for path, file in arguments.swap:
        diagram.replace(path, load(file, allow_native_code=arguments.allow_native_code))
    _set_block_parameters(diagram, {name: settings[name] for name in settings if "." in name})
    return diagram


def assignment(text: str) -> tuple[str, str]:
    """The two sides of NAME=VALUE, as an argparse type."""
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError(f"'{text}' needs a name, '=' and a value")
    return name, value


def _set_block_parameters(diagram: Diagram, settings: Mapping[str, Any]) -> None:
    # One block's changes are made together: a new lower limit may lie above the old upper one.
    changes: dict[str, dict[str, Any]] = {}
    for name, value in settings.items():
        path, _, parameter = name.partition(".")
        changes.setdefault(path, {})[parameter] = value
    for path, values in changes.items():
        owner, name = diagram.locate(path)
        block = owner.blocks[name]
        if not isinstance(block, Block):
            raise DiagramError(
                f"'{path}' is a subsystem. Set a parameter of a block in it: {path}/BLOCK.NAME."
            )
        diagram.replace(path, with_arguments(block, values))
