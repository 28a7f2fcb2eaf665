"""Which column is which, markers of gaps, and the rarer formats of text."""

import contextlib
import json
import random
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import gnlr
from tests.data.test_observations import cells

ROOT = Path(__file__).parents[2]
RECORDS = [
    (user, 100 + (7 * user + 3 * k) % 40, 1 + (user * k + k // 2) % 5)
    for user in range(1, 13)
    for k in range(6)
]
EXPECTED = sorted(RECORDS)
FIELDS = {
    "user": lambda k: RECORDS[k][0],
    "item": lambda k: RECORDS[k][1],
    "value": lambda k: RECORDS[k][2],
    "time": lambda k: 1_500_000_000 + 7919 * k,
    "date": lambda k: f"2020-01-{1 + k % 28:02}",
    "key": lambda k: 70_000 + 13 * k,
    "text": lambda k: f"It was good enough {k}",
    "part": lambda k: k * k % 3,
}
SPELLINGS = {
    "user": "user userID user_id:token CustId Username TasterName reviewerID member_id USER-ID",
    "item": "item placeID parent_asin recipe_id business_id GameId ISBN thing_id item_id:token",
    "value": "rating rating:float overall stars Score Book-Rating user_rating",
    "time": "timestamp unixReviewTime ts created_at timestamp:float",
    "date": "date Day review_date",
    "key": "review_id id",
    "text": "text comment",
    "part": "helpful n_photos",
}


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        (tmp_path / "f").write_text(text, "utf-8")
        return cells(gnlr.read(tmp_path / "f", **options))

    return read_text


def table(kinds, names=None, separator=","):
    lines = [[FIELDS[kind](k) for kind in kinds] for k in range(len(RECORDS))]
    return "".join(
        separator.join(map(str, line)) + "\n" for line in ([names] if names else []) + lines
    )


def test_any_layout_gives_the_same_cells_or_a_refusal(read):
    rng, refused = random.Random(0), 0
    for _ in range(300):
        kinds = ["user", "item", "value", *rng.sample(list(FIELDS)[3:], rng.randrange(4))]
        rng.shuffle(kinds)
        names = [rng.choice(SPELLINGS[kind].split()) for kind in kinds]
        text = table(kinds, names, rng.choice([",", ";", "\t", "|", "::"]))
        if rng.random() < 0.2:
            records = (
                {n: FIELDS[x](k) for n, x in zip(names, kinds, strict=True)}
                for k in range(len(RECORDS))
            )
            text = "\n".join(map(json.dumps, records))
        try:
            assert read(text) == EXPECTED, names
        except gnlr.InputError:
            refused += 1
    assert refused < 15


@pytest.mark.parametrize(
    ("kinds", "names"),
    [
        ("user item time value", None),
        ("time user item value", None),
        ("date user item value", None),
        ("user value item", None),
        ("user item date value", "a b c d"),
        ("user item value part", "userID placeID rating food_rating"),
        ("part value item user", "service_rating rating placeID userID"),
        ("key user item value text", "id who what points notes"),
    ],
)
def test_what_the_columns_hold_decides(read, kinds, names):
    assert read(table(kinds.split(), names and names.split())) == EXPECTED


def test_a_tie_is_refused_with_its_candidates(read):
    text = table(
        ["user", "item", "key", "part", "value"],
        ["user", "item", "n", "food_rating", "room_rating"],
    )
    with pytest.raises(
        gnlr.InputError, match=r"may be 'food_rating' or 'room_rating'; name them with columns"
    ):
        read(text)
    assert read(text, columns=["user", "item", "room_rating"]) == EXPECTED


def test_a_survey_stays_a_matrix(read):
    lines = "".join(f"{k},{k % 3},{k % 5},{k % 4},{k % 2}\n" for k in range(20))
    assert len(read("respondent_id,site_id,food_rating,room_rating,overall\n" + lines)) == 80


@pytest.mark.parametrize("marker", [-1, -200, 9999])
@pytest.mark.filterwarnings("ignore:.*have no value")
def test_markers_of_a_gap(read, marker):
    triplets = "".join(f"{k},7,{marker if k % 4 == 0 else 1 + k % 10}\n" for k in range(20))
    wide = "id,a,b\n" + "".join(
        f"{k},{marker if k < 2 else k + 0.5},{k * 10**6}\n" for k in range(20)
    )
    for text, count in ((triplets, 15), (wide, 38)):
        with pytest.raises(gnlr.InputError, match=f"pass missing={marker},"):
            read(text)
        assert len(read(text, missing=marker)) == count
        assert len(read(text, missing="")) > count


@pytest.mark.parametrize(
    "scale", [(-1, 0, 1), (-1, 1), (-2, -1, 0, 1, 2), (0, 1, 2, 3, 5), (1, 10, 100, 300)]
)
def test_scales_that_are_meant_get_no_warning(read, scale):
    assert len(read("".join(f"{k},7,{scale[k % len(scale)]}\n" for k in range(20)))) == 20


def test_json(read):
    records = [
        {"stars": 4.5, "user_id": "u1", "business_id": "b", "text": 'a "b",\nc', "votes": {"x": 1}}
    ]
    assert read(json.dumps(records[0])) == read(json.dumps(records, indent=1)) == [("u1", "b", 4.5)]
    with pytest.raises(gnlr.InputError, match="as JSON: line 2"):
        read(json.dumps(records[0]) + '\n{"stars": 4,\n')


def test_the_blocks_of_the_netflix_prize(read):
    text = "101:\r\n1,5,2005-09-06\r\n2,3,2005-05-13\r\n\r\n102:\r\n1,4,2004-01-01\r\n"
    assert read(text) == read(text, time=True) == [(1, 101, 5), (1, 102, 4), (2, 101, 3)]
    with pytest.raises(gnlr.InputError, match="line 7"):
        read(text + "3,x,2004-01-01\n")


@pytest.mark.parametrize("separator", ["\t", "|", "::"])
def test_bare_quotation_marks(read, separator):
    names = ['Tall 6"', '"Weird Al" Y', '"open', 'shut"', "plain"]
    text = "".join(f"{k}\t{name}\t1\n" for k, name in enumerate([*names, '"a ""b"""']))
    assert [col for _, col, _ in read(text.replace("\t", separator))] == [*names, 'a "b"']


def test_lines_can_be_skipped(read):
    text = "user,item,rating\nid,id,stars\n1,7,5\n2,7,five\n"
    assert read(text, skip_lines=[2, 4]) == [(1, 7, 5)]
    with pytest.raises(gnlr.InputError, match="line 4"):
        read(text, skip_lines=2)


def test_matlab(tmp_path):
    matrix, path = np.array([[1.5, 2], [3, 4]]), tmp_path / "f.mat"
    for variables, options in (
        ({"M": matrix, "W": np.eye(2), "rank": 1}, {}),
        ({"S": scipy.sparse.csc_array(matrix * np.eye(2)), "note": "text"}, {}),
        ({"rows": [0, 1], "cols": [0, 1], "values": [1.5, 4]}, {}),
        ({"A": matrix, "B": np.where(np.eye(2), matrix, np.nan)}, {"sheet": "B"}),
    ):
        scipy.io.savemat(path, variables)
        assert cells(gnlr.read(path, **options)) == [(0, 0, 1.5), (1, 1, 4)]
    with pytest.raises(gnlr.InputError, match="has the matrices A, B; choose one with sheet"):
        gnlr.read(path)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(gnlr.InputError, match=r"truncated or damaged"):
        gnlr.read(path)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("separator", [",", "\t", " ", "::"])
def test_damaged_text_is_read_or_refused(read, separator):
    rng, accepted = np.random.default_rng(0), 0
    clean = "".join(f"{k % 7},{k},{k % 5 + 1}.5\n" for k in range(30)).replace(",", separator)
    for _ in range(150):
        letters = list(clean)
        for place in rng.integers(len(clean), size=rng.integers(1, 4)):
            letters[place] = rng.choice(["", '"', "\n", "\r", separator, " ", "é", "#", "-", "0"])
        with contextlib.suppress(gnlr.InputError):
            assert 20 <= len(read("".join(letters))) <= 33
            accepted += 1
    assert accepted > 30


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "  \n", "\n  \n"])
def test_the_rarer_formats_with_any_line_ends(read, end):
    lines = '{"user": 1, "item": "NaN", "stars": 4}', '{"user": 2, "item": "b", "stars": NaN}'
    with pytest.warns(UserWarning, match="1 records .* have no value"):
        assert read(end.join(lines) + end) == [(1, "NaN", 4)]
    assert read(end.join(["7:", "1,4,2005-09-06", "8:", "2,3,2005-09-07", ""])) == [
        (1, 7, 4),
        (2, 8, 3),
    ]
    assert read(end.join(["user,book,", "1,2,", "3,4,", ""])) == [(1, 2, 1), (3, 4, 1)]
