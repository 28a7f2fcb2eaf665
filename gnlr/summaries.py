"""Small tables for a notebook."""

import html
from collections.abc import Iterable, Sequence
from typing import Any


def as_html(title: str, rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> str:
    """The first cell of a row names it. All text is escaped, since ids come from anywhere."""

    def cell(tag: str, content: Any) -> str:
        return f'<{tag} style="text-align: left">{html.escape(_words(content))}</{tag}>'

    lines = ["".join(cell("th", name) for name in header)] * bool(header)
    lines += [cell("th", name) + "".join(cell("td", x) for x in rest) for name, *rest in rows]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table><caption>{html.escape(title)}</caption>{body}</table>"


def _words(content: Any) -> str:
    if isinstance(content, list):
        return ", ".join(map(_words, content))
    if isinstance(content, int | float) and not isinstance(content, bool):
        return f"{content:,}" if isinstance(content, int) else f"{content:.4g}"
    return str(content)
