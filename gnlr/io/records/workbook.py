"""Changing some cells of a workbook, and nothing else.

A library that loads and saves it would drop its charts and the saved values of its formulas.
"""

import io
import posixpath
import zipfile
from typing import Any
from xml.dom import minidom

from gnlr.io.formats.spreadsheet import Sheet

_BOOK = "xl/workbook.xml"

Changes = dict[int, dict[int, str | float | bool]]  # by row and column, which count from 1


def with_changes(sheet: Sheet, changes: Changes) -> bytes | None:
    """The whole workbook, or None if a cell has a formula, or its new text a control character."""
    with zipfile.ZipFile(io.BytesIO(sheet.content)) as old:
        book = minidom.parseString(old.read(_BOOK))
        path = _path_of(
            sheet.name, book, minidom.parseString(old.read("xl/_rels/workbook.xml.rels"))
        )
        page = minidom.parseString(old.read(path))
        number = 0
        rows = {
            (number := int(row.getAttribute("r") or number + 1)): row for row in _all(page, "row")
        }
        for number, cells in changes.items():
            if not _changed(rows[number], number, cells):
                return None
        for settings in _all(book, "calcPr"):  # formulas may use the new values
            settings.setAttribute("fullCalcOnLoad", "1")
        parts = {_BOOK: book.toxml("UTF-8"), path: page.toxml("UTF-8")}
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as new:
            for name in old.namelist():
                new.writestr(name, parts.get(name) or old.read(name))
    return content.getvalue()


def _all(node: Any, tag: str) -> list[Any]:
    return node.getElementsByTagNameNS("*", tag)


def _path_of(name: str, book: Any, links: Any) -> str:
    sheet = next(each for each in _all(book, "sheet") if each.getAttribute("name") == name)
    key = next(value for (_, local), value in sheet.attributes.itemsNS() if local == "id")
    link = next(each for each in _all(links, "Relationship") if each.getAttribute("Id") == key)
    return posixpath.normpath(posixpath.join("/xl", link.getAttribute("Target")))[1:]


def _changed(row: Any, number: int, values: dict[int, str | float | bool]) -> bool:
    from openpyxl.utils import coordinate_to_tuple, get_column_letter

    def made(tag: str) -> Any:
        return row.ownerDocument.createElementNS(row.namespaceURI, row.tagName[:-3] + tag)

    cells = {}
    column = 0
    for cell in _all(row, "c"):
        place = cell.getAttribute("r")
        column = coordinate_to_tuple(place)[1] if place else column + 1
        cells[column] = cell
    for column, value in values.items():
        cell = cells.setdefault(column, made("c"))
        if _all(cell, "f") or not str(value).isprintable():
            return False
        for child in list(cell.childNodes):
            cell.removeChild(child)
        cell.setAttribute("t", {str: "inlineStr", bool: "b", float: "n"}[type(value)])
        for tag in ("is", "t") if isinstance(value, str) else ("v",):
            cell = cell.appendChild(made(tag))
        text = value if isinstance(value, str) else f"{value:.15g}"
        cell.appendChild(row.ownerDocument.createTextNode(text))
    for column, cell in sorted(cells.items()):
        row.appendChild(cell).setAttribute("r", f"{get_column_letter(column)}{number}")
    if row.hasAttribute("spans"):
        row.removeAttribute("spans")
    return True
