"""The frame that every report shares."""

from collections.abc import Iterable
from html import escape
from importlib.resources import files
from string import Template

from blockflow.atomic import PathLike, write_text


def asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def write_page(path: PathLike, title: str, body: str, scripts: Iterable[str] = ()) -> None:
    """`body` is HTML and `scripts` are JavaScript; `title` is plain text."""
    page = Template(asset("page.html")).substitute(
        title=escape(title),
        style=asset("page.css"),
        body=body,
        scripts="\n".join(f"<script>{script}</script>" for script in scripts),
    )
    # A file name that is not valid Unicode reaches us as lone surrogates.
    write_text(path, page.encode(errors="replace").decode())
