"""Changing some cells of a workbook, and nothing else.

A library that loads and saves it would drop its charts and the saved values of its formulas.
"""

import io
import posixpath
import re
import zipfile
from typing import Any
from xml.dom import minidom

from gnlr.errors import InputError
from gnlr.io.formats.spreadsheet import Sheet

_BOOK = "xl/workbook.xml"
_LISTS_OF_PARTS = "[Content_Types].xml", "xl/_rels/workbook.xml.rels"
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]")  # which XML cannot hold

Changes = dict[int, dict[int, str | float | bool]]  # by row and column, which count from 1


def with_changes(sheet: Sheet, changes: Changes) -> bytes:
    """Make the whole workbook. A formula that gave a gap is replaced by its fill."""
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
            _change(rows[number], number, cells)
        for settings in _all(book, "calcPr"):  # formulas may use the new values
            settings.setAttribute("fullCalcOnLoad", "1")
        parts = {_BOOK: book.toxml("UTF-8"), path: page.toxml("UTF-8")}
        for name in _LISTS_OF_PARTS:  # Excel works out the chain again, but refuses a stale one
            parts[name] = re.sub(rb"<[^<>]*calcChain[^<>]*/>", b"", old.read(name))
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as new:
            for name in old.namelist():
                if name != "xl/calcChain.xml":
                    new.writestr(name, parts.get(name) or old.read(name))
    return content.getvalue()


def _all(node: Any, tag: str) -> list[Any]:
    return node.getElementsByTagNameNS("*", tag)


def _path_of(name: str, book: Any, links: Any) -> str:
    sheet = next(each for each in _all(book, "sheet") if each.getAttribute("name") == name)
    key = next(value for (_, local), value in sheet.attributes.itemsNS() if local == "id")
    link = next(each for each in _all(links, "Relationship") if each.getAttribute("Id") == key)
    return posixpath.normpath(posixpath.join("/xl", link.getAttribute("Target")))[1:]


def _unshare(formula: Any, place: str) -> None:
    """Give their own copies to the cells that share the formula of a cell that is to lose it."""
    from openpyxl.formula.translate import Translator

    if formula.getAttribute("t") == "array" and ":" in formula.getAttribute("ref"):
        raise InputError(
            f"the gap at {place} is in an array formula; write CSV, or skip its column"
        )
    if formula.getAttribute("t") != "shared" or not formula.firstChild:
        return
    translator = Translator(f"={formula.firstChild.data}", place)
    for other in _all(formula.ownerDocument, "f"):
        if other is not formula and other.getAttribute("si") == formula.getAttribute("si"):
            text = translator.translate_formula(other.parentNode.getAttribute("r"))
            other.appendChild(other.ownerDocument.createTextNode(text[1:]))
            other.removeAttribute("t")
            other.removeAttribute("si")


def _change(row: Any, number: int, values: dict[int, str | float | bool]) -> None:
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
        for formula in _all(cell, "f"):
            _unshare(formula, f"{get_column_letter(column)}{number}")
        for child in list(cell.childNodes):
            cell.removeChild(child)
        cell.setAttribute("t", {str: "inlineStr", bool: "b", float: "n"}[type(value)])
        for tag in ("is", "t") if isinstance(value, str) else ("v",):
            cell = cell.appendChild(made(tag))
        text = value if isinstance(value, str) else f"{value:.15g}"
        text = _CONTROL.sub(lambda found: f"_x{ord(found[0]):04X}_", text)
        cell.appendChild(row.ownerDocument.createTextNode(text))
    for column, cell in sorted(cells.items()):
        row.appendChild(cell).setAttribute("r", f"{get_column_letter(column)}{number}")
    if row.hasAttribute("spans"):
        row.removeAttribute("spans")
