"""Event logs as shops and sites export them."""

import datetime
import gzip
import random
import re
import shlex
from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.io
import scipy.sparse

import gnlr
from tests.data.test_observations import cells

RNG = random.Random(0)
OWNERS = [RNG.randrange(100, 130) for _ in range(100)]  # of each invoice, which has three lines
EVENTS = [(OWNERS[k // 3], 1000 + int(40 * RNG.random() ** 2)) for k in range(300)]
FIELDS = {
    "user": lambda k: EVENTS[k][0],
    "item": lambda k: EVENTS[k][1],
    "title": lambda k: f"a red mug of size {EVENTS[k][1]}",
    "date": lambda k: datetime.date(2024, 1, 13) + datetime.timedelta(k // 12),
    "time": lambda k: 1_700_000_000 + 977 * k,
    "kind": lambda k: ("view", "cart", "view", "purchase", "view")[k * k % 5],
    "price": lambda k: EVENTS[k][1] * 37 % 101 + 0.99,
    "cents": lambda k: EVENTS[k][1] * 37 % 101 * 10,
    "sale": lambda k: k * k % 89 + 0.5,
    "age": lambda k: 20 + EVENTS[k][0] * 7 % 40,
    "place": lambda k: 1 + k % 7 - 3 * (k % 7 >= 3),
    "same": lambda k: 4,
    "invoice": lambda k: 536_000 + k // 3,
    "line": lambda k: 90_000 + 3 * k,
    "land": lambda k: ("UK", "France", "Spain")[EVENTS[k][0] % 3],
    "amount": lambda k: 1 + k * k % 7,
}
COUNTS = sorted((*pair, count) for pair, count in Counter(EVENTS).items())
QUICKLY = "--implicit", "--rank", 1, "--reg", 1, "--unseen-weight", 0.1, "--popularity", 0


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.csv"


def log(path, kinds, names=None):
    lines = [",".join(str(FIELDS[kind](k)) for kind in kinds.split()) for k in range(300)]
    path.write_text("\n".join([*[names] * bool(names), *lines, ""]))
    return path


@pytest.mark.parametrize(
    ("kinds", "names"),
    [
        ("user date item", "card_number,Date,goodsText"),
        ("user date item", "a,b,c"),
        ("user time item", None),
        ("time user item", None),
        ("user kind item", "a,b,c"),
        ("time user kind item", None),
        ("time kind item price user", "event_time,event_type,product_id,price,user_id"),
        ("user item time cents", "user_id,item_id,time,x"),
        ("date user item sale", "t_dat,customer_id,article_id,price"),
        ("user item time age", "user_id,item_id,time,x"),
        ("user item time place", "user_id,item_id,time,x"),
        ("user item time same", "user_id,item_id,time,channel"),
        (
            "invoice item title date price user land",
            "InvoiceNo,StockCode,Description,Day,UnitPrice,CustomerID,Country",
        ),
        ("line invoice user item", "id,order_id,customer_id,thing_id"),
        ("user invoice item", "customer_id,ref_id,thing_id"),
    ],
)
def test_only_the_two_ids_are_taken(path, kinds, names):
    assert cells(gnlr.read(log(path, kinds, names))) == COUNTS
    assert names is None or cells(gnlr.read(pd.read_csv(path))) == COUNTS


@pytest.mark.parametrize("names", ["user,item,price", "user,item,x", None])
def test_a_third_column_that_is_a_price(path, names):
    with pytest.warns(UserWarning, match=r"is fixed for an id.* pass columns=\[0, 1, 2\]"):
        assert cells(gnlr.read(log(path, "user item price", names))) == COUNTS


def test_a_price_that_only_the_whole_file_shows(path):
    lines = (f"{k // 5},{k % 2500},{k % 2500 * 37 % 101}.5\n" for k in range(5000))
    path.write_text("user,item,x\n" + "".join(lines))
    with pytest.raises(gnlr.InputError, match="'x' is nearly always the same for each 'item'"):
        gnlr.read(path)


def test_values_that_vary_are_kept(path):
    """Readings by day, prices by shop, amounts, and a file that is sorted by its ratings."""
    pairs = [(row, col) for row in range(12) for col in range(1, 26)]
    for names, line in (
        ("station,day,n", lambda a, b: f"s{a},2024-01-{b:02},{a * b * 17 % 90}"),
        ("shop,item,price", lambda a, b: f"{a},{b},{b + a * b % 7}.5"),
        ("shop,item,stock", lambda a, b: f"{a},{b},{a * b % 17}"),
        ("user,item,play_num", lambda a, b: f"{a},{b},{a * b % 17}"),
        ("user;item;rating;text", lambda a, b: f"{a};{b};3;{'so,' * (a * b % 5)}"),
        ("a,b,points", lambda a, b: f"{a},{b},1"),
    ):
        path.write_text("\n".join([names, *(line(*pair) for pair in pairs)]))
        assert gnlr.read(path).shape == (12, 25)


def test_a_tie_gives_the_flags_of_both_readings(command, path):
    log(path, "user title item amount land cents", "user,n,item,first,land,second")
    path.write_text(re.sub(r"(?m)\d+$", lambda _: str(RNG.randint(1, 9)), path.read_text()))
    code, _, err = command("fit", path, *QUICKLY)
    flags = re.findall(r"--columns \S+", err)
    assert (code, sorted(flags)) == (2, [f"--columns user,item,{x}" for x in ("first", "second")])
    assert (
        f"'{flags[0].split(',')[-1]}' as values"
        in command("fit", path, *QUICKLY, *shlex.split(flags[0]))[1]
    )


def test_a_title_beside_an_id(path):
    log(path, "amount title item user time", "rating,title,parent_asin,user_id,timestamp")
    assert gnlr.read(path, duplicates="sum").col_ids.min() == 1000


@pytest.mark.parametrize("gap", ["", "NA", "NULL"])
@pytest.mark.parametrize("form", ["{}", "{}.0"])
@pytest.mark.parametrize("first", [0, 250_000])
def test_guests_are_left_out_with_a_count(path, gap, form, first):
    known = "".join(f"{form.format(user)},{item}\n" for user, item in EVENTS)
    path.write_text("user,item\n" + known * (copies := 1 + first // 300) + f"{gap},1001\n" * 7)
    with pytest.warns(UserWarning, match=f"^7 records .* as line {300 * copies + 2} does"):
        assert cells(gnlr.read(path)) == [(*pair, copies * count) for *pair, count in COUNTS]


def test_guests_in_frames_and_words_that_are_ids(path, command):
    frame = pd.DataFrame([*EVENTS, (None, 1001)], columns=["user", "item"])
    for given in frame, pl.DataFrame(frame.to_dict("list")):
        with pytest.warns(UserWarning, match="as row 301 does"):
            assert cells(gnlr.read(given)) == COUNTS
    path.write_text("user,item\nNA,1\nEU,1\nguest,2\n")
    with pytest.warns(UserWarning, match="1 records"):
        assert gnlr.read(path, missing="guest").row_ids.tolist() == ["EU", "NA"]
    gnlr.complete([[1, 2], [2, 4]], 1, method="gn").save(model := path.with_suffix(".npz"))
    path.write_text("0,1\n,1\n")
    assert "line 2, column 1: '' is no id" in command("predict", model, path)[2]


def test_returns_are_left_out_with_a_count(command, path):
    log(path, "user item amount", "CustomerID,StockCode,Quantity")
    path.write_text(path.read_text() + "100,1,-1\n101,1,-1\n102,1,2\n102,1,-2\n")
    code, out, err = command("fit", path, *QUICKLY)
    assert (code, f"read   {len(COUNTS)} cells" in out) == (0, True)
    assert err == "gnlr: warning: 2 cells have a negative count, as returns do, and are left out\n"


BASKETS = [[f"ware {x}" for x in RNG.sample(range(15), RNG.randint(1, 5))] for _ in range(60)]
IN_BASKETS = sorted((k, item, 1) for k, basket in enumerate(BASKETS, 1) for item in basket)


@pytest.mark.parametrize("layout", ["auto", "baskets"])
@pytest.mark.parametrize("separator", [",", ";", "\t", "padded"])
def test_baskets(path, separator, layout):
    lines = [(x + [""] * 5)[:5] for x in BASKETS] if separator == "padded" else BASKETS
    path.write_text("".join(separator.replace("padded", ",").join(x) + "\n" for x in lines))
    assert cells(gnlr.read(path, layout=layout)) == IN_BASKETS
    with pytest.warns(UserWarning, match="pass layout='baskets'"):
        gnlr.read(path, layout="lists")


def test_numbered_baskets_and_lists(path):
    lines = [" ".join(item[5:] for item in basket) + "\n" for basket in BASKETS]
    path.write_text("".join(lines))
    assert cells(gnlr.read(path)) == sorted((k, int(x[5:]), 1) for k, x, _ in IN_BASKETS)
    path.write_text("".join(f"{k} {line}" for k, line in enumerate(lines)))
    with pytest.raises(gnlr.InputError, match=r"layout='lists'.* layout='baskets'"):
        gnlr.read(path)


@pytest.mark.parametrize(("suffix", "rows"), [("", "genes"), (".gz", "features")])
def test_a_10x_folder(command, tmp_path, suffix, rows):
    counts = np.random.default_rng(0).poisson(1, (4, 3)) + np.eye(4, 3, dtype=int)
    scipy.io.mmwrite(tmp_path / "m.mtx", scipy.sparse.coo_array(counts))
    (folder := tmp_path / "run").mkdir()
    files = {"matrix.mtx": (tmp_path / "m.mtx").read_text(), "barcodes.tsv": "T-1\nA-1\nG-1\n"}
    for name, text in (files | {f"{rows}.tsv": "g3\tx\ng1\tx\ng2\ty\ng0\tz\n"}).items():
        (folder / (name + suffix)).write_bytes((gzip.compress if suffix else bytes)(text.encode()))
    labelled = pd.DataFrame(counts, ["g3", "g1", "g2", "g0"], ["T-1", "A-1", "G-1"]).stack()
    assert cells(gnlr.read(folder)) == sorted((*k, x) for k, x in labelled.items() if x)
    command("components", folder, "--rank", 1, "-o", tmp_path / "out")
    assert pd.read_csv(tmp_path / "out/scores.csv")["row"].tolist() == ["T-1", "A-1", "G-1"]
    (folder / f"barcodes.tsv{suffix}").write_text("T-1\n")
    with pytest.raises(gnlr.InputError, match=r"has 1 lines .* the matrix has 3"):
        gnlr.read(folder)


def test_a_large_count_that_repeats_is_no_marker(path):
    path.write_text("".join(f"{k},7,{14 if k < 2 else 1 + k % 3}\n" for k in range(30)))
    assert gnlr.read(path).values.max() == 14
