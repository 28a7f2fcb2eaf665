"""What is fuzzed. Each target takes bytes and a folder, and may raise only `InputError`."""

import contextlib
import io
import json
import zipfile

import numpy as np
import openpyxl

import gnlr
from gnlr.applications.tomography.measurements import measurements
from gnlr.data.feature_codes import encoded, learn_codes
from gnlr.data.times import as_seconds
from gnlr.io.feature_tables import read_features
from gnlr.io.id_lists import IdLists, read_ids, read_titles
from gnlr.io.options import ReadOptions
from gnlr.io.records.reading import Records
from gnlr.io.records.spelling import Spelling
from gnlr.io.records.writing import Fills, write_filled

OPTIONS = [
    {},
    {"time": True},
    {"layout": "wide"},
    {"layout": "triplets"},
    {"layout": "lists"},
    {"layout": "baskets"},
    {"header": True, "decimal": ","},
    {"missing": ["x", "1=0"], "skip_lines": 2},
]
TEXTS = [
    "user,item,rating,date\n1,7,4.5,2024-01-31\n2,a b,3,31/01/2024 14:30\n,8,NA,2024-02-01\n",
    'Title\nid;2019;2020;2021\nx;1,5;;<0,5\n"y;\n""z";2;***;1.000,5\nTotal;3,5;;\n',
    "1::2::3::978300760\r\n1::3::4::978300761\r\n",
    "a,b,c\nb\nc,a\na,b,c,d\nb,d\nc\nd,a,b\n",
    "1\t2\t3\n# note\n4\t5\t6\n",
    '{"user": 1, "item": "a", "stars": 4}\n{"user": 2, "item": "b", "stars": NaN}\n',
    "101:\n1,5,2005-09-06\n102:\n1,4,2004-01-01\n",
    "%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 3.5\n",
    "item,title,genres,price\n1,A (1995),x|y,$1.5\n2,B (1996),y,$2\n3,C (1990),x,\n",
]


def _file(data, folder):
    (folder / "in").write_bytes(data[1:])
    return folder / "in"


def _repacked(archive, data):
    """The first byte chooses a member, and the rest replace it, so its checksum is right."""
    with (
        zipfile.ZipFile(io.BytesIO(archive)) as old,
        zipfile.ZipFile(new := io.BytesIO(), "w") as file,
    ):
        for k, name in enumerate(names := old.namelist()):
            file.writestr(name, data[1:] if k == data[0] % len(names) else old.read(name))
    return b"\0" + new.getvalue()


def _members(archive):
    with zipfile.ZipFile(io.BytesIO(archive)) as file:
        return [bytes([k]) + file.read(name) for k, name in enumerate(file.namelist())]


def cells(data, folder):
    found = gnlr.read(_file(data, folder), **OPTIONS[data[0] % len(OPTIONS)])
    assert np.isfinite(found.values).all()
    assert all((ids[1:] > ids[:-1]).all() for ids in (found.row_ids, found.col_ids))


def records(data, folder):
    """A table that is written back filled has the same numbers, and those fills."""
    before = Records(_file(data, folder), ReadOptions())
    if before.numeric:
        rows, columns = np.nonzero(gaps := np.isnan(before.numbers))
        words = Spelling(before).spelled(np.nanmax(before.numbers, axis=0)[columns], columns, None)
        fills = Fills(before.rows[rows], np.array(before.numeric)[columns], words)
        write_filled(before, fills, output := folder / ("out.csv", "out.xlsx")[data[0] % 8 == 7])
        after = Records(output, ReadOptions())
        if (after.numeric, after.rows.tolist(), after.table.decimal) == (
            before.numeric,
            before.rows.tolist(),
            before.table.decimal,
        ):
            np.testing.assert_allclose(after.numbers[~gaps], before.numbers[~gaps], rtol=1e-14)


def side_files(data, folder):
    """Features, lists of ids, titles, times and quantum counts."""
    known, text = np.arange(4), data[1:].decode(errors="replace")
    match data[0] % 6:
        case 0:
            table = read_features("features", _file(data, folder), known)
            assert np.isfinite(encoded(learn_codes(table, has_titles=True), table)[0].data).all()
        case 1:
            IdLists(_file(data, folder)).of(known)
        case 2:
            read_titles(_file(data, folder), known)
        case 3:
            read_ids(_file(data, folder))
        case 4:
            assert np.isfinite(as_seconds("times", text.split("\n"))).all()
        case _:
            with contextlib.suppress(json.JSONDecodeError, RecursionError):
                if isinstance(counts := json.loads(text), dict):
                    measurements(counts, None)


def archives(data, folder):
    """A model or a workbook, of which one part has changed."""
    if data[0] >= 128:
        gnlr.read(
            _file(
                _repacked((folder / "book").read_bytes(), bytes([data[0] - 128]) + data[1:]), folder
            )
        )
        return
    name = "events" if data[0] >= 64 else "stars"
    content = _repacked((folder / name).read_bytes(), bytes([data[0] % 64]) + data[1:])
    model = gnlr.load(_file(content, folder))
    model.recommend(model.row_ids[0])
    model.predict(model.row_ids[0], model.col_ids[0])


def seeds(target, folder):
    """The inputs to start from. It also leaves in the folder what the target needs."""
    if target is not archives:
        more = [
            "2024-01-31T14:30:00Z\n1700000000",
            "Jan 5, 2024 3:04 PM",
            '{"ZX": {"01": 5, "11": 7}}',
        ]
        return [bytes([k]) + text.encode() for text in TEXTS + more for k in range(8)]
    rows, cols = np.divmod(np.arange(0, 30, 2), 5)
    ids, quickly = np.array(["a", "b", "c", "d", "e" * 99], object), {"tol": 0, "max_iter": 2}
    data = gnlr.Observations(rows, ids[cols], 1 + rows * cols % 5, times=1e9 + 1e5 * cols)
    gnlr.complete(data, 2, **quickly).save(folder / "stars")
    gnlr.complete(data, 2, feedback="implicit", **quickly).save(folder / "events")
    book = openpyxl.Workbook()
    for row in (["user", "item", "rating"], [1, "a", 4.5], [2, "b", 3]):
        book.active.append(row)
    book.save(folder / "book")
    return [
        bytes([64 * k + member[0]]) + member[1:]
        for k, name in enumerate(("stars", "events", "book"))
        for member in _members((folder / name).read_bytes())
    ]


TARGETS = {target.__name__: target for target in (cells, records, side_files, archives)}
