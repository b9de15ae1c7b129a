"""Fills in the C templates that stand beside the modules."""

from importlib import metadata, resources
from string import Template

# Opens every exported C file, and tells such a file from one that must not be overwritten.
MARK = "/* Written by Blockflow"


def version() -> str:
    return metadata.version("blockflow-sim")


def template(name: str) -> str:
    return resources.files("blockflow.export").joinpath(name).read_text(encoding="utf-8")


def filled(name: str, /, **fields: object) -> str:
    opening = f"{MARK} {version()}. To change it, change the diagram and export again. */\n"
    return opening + Template(template(name)).substitute(fields)
