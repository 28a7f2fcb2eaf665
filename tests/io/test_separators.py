"""Files whose lines could be split evenly at either of two separators."""

import itertools

import numpy as np
import pytest

import gnlr
from gnlr.io.options import ReadOptions
from gnlr.io.records.reading import Records
from tests.data.test_observations import cells

INNER_AND_OUTER = list(itertools.permutations(["::", "\t", ";", "|", ","], 2))
RATINGS = [(k % 7, 100 + k % 11, 1.5 + k % 4) for k in range(60)]


def written(folder, separator, records):
    path = folder / "table.txt"
    path.write_text("".join(separator.join(map(str, record)) + "\n" for record in records))
    return path


@pytest.mark.parametrize(("inner", "outer"), [*INNER_AND_OUTER, ("|", ", ")])
@pytest.mark.parametrize("top", [[], [["Ratings of 2020"]]], ids=["plain", "titled"])
@pytest.mark.parametrize("parts", [1, 2, 5])
def test_a_header_shows_the_separator(tmp_path, inner, outer, top, parts):
    rated = [(f"a{inner}" * parts + str(row), col, value) for row, col, value in RATINGS]
    path = written(tmp_path, outer, [*top, ["user", "item", "rating"], *rated])
    assert sorted(cells(gnlr.read(path))) == sorted(rated)
    path = written(tmp_path, outer, [*top, ["user", "item"], *(each[:2] for each in rated)])
    assert sorted(cells(gnlr.read(path))) == sorted((row, col, 1) for row, col, _ in rated)


@pytest.mark.parametrize(("inner", "outer"), INNER_AND_OUTER)
def test_with_no_header_the_numbers_show_it(tmp_path, inner, outer):
    rated = [(row, inner.join(["shop", "toys", f"x{col}"]), value) for row, col, value in RATINGS]
    assert sorted(cells(gnlr.read(written(tmp_path, outer, rated)))) == sorted(rated)
    tagged = [(*each, inner.join("abc")) for each in RATINGS]
    path = written(tmp_path, outer, tagged)
    assert sorted(cells(gnlr.read(path, columns=(0, 1, 2)))) == sorted(RATINGS)


@pytest.mark.parametrize(("inner", "outer"), INNER_AND_OUTER)
def test_a_table_to_fill(tmp_path, inner, outer):
    numbers = np.random.default_rng(0).normal(size=(30, 3)).round(2)
    records = [[f"auth0{inner}{k}", *row] for k, row in enumerate(numbers)]
    path = written(tmp_path, outer, [["id", "a", "b", "c"], *records])
    np.testing.assert_array_equal(Records(path, ReadOptions()).numbers, numbers)


@pytest.mark.parametrize("separator", ["::", "\t", ";", "|"])
@pytest.mark.parametrize("title", ["Ratings", "Ratings, 2020", "Ratings, all, 2020"])
@pytest.mark.parametrize("header", [[], [["user", "item", "rating"]]], ids=["bare", "named"])
def test_commas_of_decimals_and_prose_do_not_separate(tmp_path, separator, title, header):
    decimal = [(row, col, str(value).replace(".", ",")) for row, col, value in RATINGS]
    path = written(tmp_path, separator, [[title], *header, *decimal])
    assert sorted(cells(gnlr.read(path))) == sorted(RATINGS)
    named = [(f"Doe, J{row}", f"Film {col}, The", value) for row, col, value in RATINGS]
    path = written(tmp_path, separator, [[title], *header, *named])
    assert sorted(cells(gnlr.read(path))) == sorted(named)
