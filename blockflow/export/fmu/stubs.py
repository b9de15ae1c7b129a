"""Defines the functions of the standard that an FMU has to have, but ours does not support."""

import re
import textwrap
from collections.abc import Iterator

from blockflow.export.c.memory import INDENT
from blockflow.export.c.names import LINE_WIDTH

_FUNCTION_TYPE = re.compile(r"typedef\s+(\w+)\s+(fmi\d\w+)TYPE\s*\(([^)]*)\)\s*;")
_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)
# Importers get and set the variables of every type, also where there are none.
_ACCESSOR = re.compile(r"fmi\d[GS]et(Float32|U?Int\d+|Integer|Boolean|String|Binary|Clock)")
# A co-simulation FMU of version 2 has none of these.
_MODEL_EXCHANGE = re.compile(
    r"fmi2(\w*Event\w+|\w*Continuous\w+|NewDiscreteStates|Completed\w+|SetTime|GetDerivatives)"
)


def stubs(function_types: str, implemented: str) -> str:
    """For each function of the standard's header `function_types` that `implemented` lacks."""
    functions = _FUNCTION_TYPE.findall(_COMMENT.sub("", function_types))
    return "\n\n".join(
        "\n".join(_stub(result, name, " ".join(parameters.split())))
        for result, name, parameters in functions
        if f"{name}(" not in implemented and not _MODEL_EXCHANGE.fullmatch(name)
    )


def _stub(result: str, name: str, parameters: str) -> Iterator[str]:
    arguments = re.findall(r"(\w+)(?:\[\])?\s*(?:,|$)", parameters)
    unused = ", ".join(f"(void){argument}" for argument in arguments)
    yield textwrap.fill(f"{result} {name}({parameters})", LINE_WIDTH, subsequent_indent=INDENT)
    yield "{"
    yield textwrap.fill(f"{unused};", LINE_WIDTH, initial_indent=INDENT, subsequent_indent=INDENT)
    if _ACCESSOR.fullmatch(name):
        yield f"{INDENT}if ({arguments[2]} == 0) return {name[:4]}OK;"
    if result.endswith("Status"):
        yield f'{INDENT}return ({result})unsupported({arguments[0]}, "{name}");'
    else:
        yield f"{INDENT}return NULL;"
    yield "}"
