"""Hooks for MkDocs: the pages that come from elsewhere, and formulas that need no JavaScript."""

import html
import importlib
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

from gnlr.docstrings import expanded

_ROOT = Path(__file__).parents[1]
_OUTSIDE = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}
_MODULES = "gnlr", "gnlr.sklearn", "gnlr.operators", "gnlr.losses", "gnlr.solvers"
_CELL = re.compile(r"<td>.*?</td>")
_FORMULA = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', re.DOTALL)


class SharedArguments(griffe.Extension):
    """Some arguments are described once, for all the docstrings that name them."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = expanded(obj.docstring.value)


def on_files(files: Files, config: Any) -> Files:
    for source, page in _OUTSIDE.items():
        text = (_ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        for file, linked in _OUTSIDE.items():
            text = text.replace(f"]({file}", f"]({linked}")
        files.append(File.generated(config, page, content=text))
    for name in _MODULES:
        files.append(File.generated(config, f"reference/{name}.md", content=_reference(name)))
    return files


def on_page_content(content: str, **_: Any) -> str:
    def as_mathml(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="inline" if found[1] == "(" else "block")

    # In a table, GitHub needs a bar in code to be escaped, and MkDocs would show the backslash.
    return _CELL.sub(lambda cell: cell[0].replace(r"\|", "|"), _FORMULA.sub(as_mathml, content))


def _reference(name: str) -> str:
    module = importlib.import_module(name)
    public = [each for each in module.__all__ if callable(getattr(module, each))]
    public.sort(key=lambda each: (each.endswith("Error"), each[0].isupper()))
    return f"# {name}\n\n" + "".join(f"::: {name}.{each}\n\n" for each in public)
