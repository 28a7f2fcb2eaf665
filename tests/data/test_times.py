"""Times in every form, and holding out the latest cells."""

import datetime
import pickle
import time
from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gnlr

MOMENTS = [
    datetime.datetime(2020, 1, 31, 14, 30, tzinfo=datetime.UTC),
    datetime.datetime(1999, 3, 4, tzinfo=datetime.UTC),
]
SECONDS = [moment.timestamp() for moment in MOMENTS]
NAIVE = [moment.replace(tzinfo=None) for moment in MOMENTS]


def seconds(times):
    return gnlr.Observations(range(len(times)), range(len(times)), times=times).times.tolist()


@pytest.mark.parametrize(
    "times",
    [
        SECONDS,
        np.array(SECONDS, np.int64) * 1000,
        np.array(SECONDS, np.int64) * 10**9,
        [str(int(each)) for each in SECONDS],
        MOMENTS,
        NAIVE,
        np.array(NAIVE, "datetime64[m]"),
        pd.Series(NAIVE),
        pd.DatetimeIndex(MOMENTS).tz_convert("Asia/Tokyo"),
        pl.Series(NAIVE),
        pl.Series(MOMENTS).dt.convert_time_zone("America/Lima"),
        ["2020-01-31T14:30:00.000Z", "1999-03-04"],
        ["2020-01-31 20:00+05:30", "1999/3/3 19:00:00 -0500"],
        ["31/01/2020 14:30", "04/03/1999"],
        ["1/31/2020 2:30 PM", "3/4/1999 12:00:00 AM"],
        ["31-Jan-2020 14:30", "March 4, 1999"],
        ["Fri, 31 Jan 2020 14:30:00 GMT", "4 Mar 1999"],
    ],
    ids=lambda times: str(times[0]),
)
def test_forms(times):
    assert seconds(times) == SECONDS


@given(
    st.lists(st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2200, 1, 1)), min_size=1)
)
def test_iso_text_means_what_python_takes_it_to(moments):
    expected = [moment.replace(tzinfo=datetime.UTC).timestamp() for moment in moments]
    assert seconds([moment.isoformat() for moment in moments]) == pytest.approx(expected, abs=1e-4)


def test_days():
    assert seconds([19990304]) == seconds([datetime.date(1999, 3, 4)]) == SECONDS[1:]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["03/04/1999", "01/02/2020"], "ambiguous.*'03/04/1999'"),
        (["13/04/1999", "01/13/2020"], "ambiguous"),
        (["1999-02-30"], "'1999-02-30', which is not"),
        (["04/03/99"], "four-digit year"),
        ([1.0, np.nan], "1 of the times are missing"),
        (pd.Series([NAIVE[0], None]), "missing"),
        ([True], "must be Unix times or dates"),
    ],
)
def test_refusals(times, message):
    with pytest.raises(gnlr.InputError, match=message):
        seconds(times)


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("2::7::4::920505600\n1::7::5::1580481000\n", True),
        ("when,item,user,rating\r\n920505600000,7,2,4\r\n1580481000000,7,1,5\r\n", True),
        ("user;item;day;stars\n2;7;04.03.1999;4,0\n1;7;31.01.2020 14:30;5,0\n", True),
        ('u,i,r,a,b\n2,7,4,2001-01-01,"Mar 4, 1999"\n1,7,5,2001-01-01,2020-01-31 14:30\n', "b"),
        ("920505600 2 7 4\n1580481000 1 7 5\n", 0),
    ],
)
def test_files(tmp_path, text, time):
    (tmp_path / "f").write_bytes(text.encode())
    data = gnlr.read(tmp_path / "f", time=time)
    assert (data.rows.tolist(), data.values.tolist(), data.times.tolist()) == (
        [1, 2],
        [5, 4],
        SECONDS,
    )


def test_frames_and_what_is_not_asked_for(tmp_path):
    columns = {"user": [1, 2], "item": [7, 7], "rating": [5, 4], "z": MOMENTS}
    pl.DataFrame(columns).write_parquet(tmp_path / "f")
    for source in (pd.DataFrame(columns), pl.DataFrame(columns), tmp_path / "f"):
        assert gnlr.read(source, time=True).times.tolist() == SECONDS
        assert gnlr.read(source).times is None
    for more, message in (
        ({"z": [1, 2]}, "no column has times"),
        ({"to": MOMENTS}, "all have times"),
    ):
        with pytest.raises(gnlr.InputError, match=message):
            gnlr.read(pl.DataFrame(columns | more), time=True)


@pytest.mark.parametrize(
    "form", ["%m/%d/%Y %I:%M:%S %p", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ"]
)
def test_many_distinct_times(form):
    seconds = 1_500_000_000 + 997 * np.arange(70_000)
    text = [time.strftime(form, time.gmtime(each)) for each in seconds.tolist()]
    np.testing.assert_array_equal(gnlr.Observations(seconds, seconds, times=text).times, seconds)


def test_the_whole_column_decides_the_order_of_day_and_month(tmp_path):
    lines = [f"{k},7,4,04/03/1999\n" for k in range(200_000)]
    (tmp_path / "f").write_text("".join(lines) + "0,8,4,31/01/2020 14:30\n")
    assert set(gnlr.read(tmp_path / "f", time=True).times.tolist()) == set(SECONDS)


@given(st.lists(st.integers(0, 5), min_size=4, max_size=30))
def test_the_latest_cells_are_held_out(times):
    places = np.arange(len(times))[::-1]
    data = gnlr.Observations(places % 3, places, times, times=times)
    rest, held_out = data.split(0.3, by="time")
    assert len(held_out) == round(0.3 * len(times)) == len(times) - len(rest)
    assert rest.times.max() <= held_out.times.min()
    np.testing.assert_array_equal(held_out.times, held_out.values)
    with pytest.raises(gnlr.InputError, match="no times to split by"):
        gnlr.Observations(places, places).split(0.3, by="time")


EVENTS = st.lists(st.tuples(*[st.integers(0, 2)] * 2, st.integers(0, 6)), min_size=2, max_size=25)


def tally(data):
    return Counter(dict(zip(zip(data.rows, data.cols, strict=True), data.values, strict=True)))


@given(EVENTS, st.randoms())
def test_all_that_happened_before_a_cut_stays_whatever_the_order(events, random):
    events = [*events, (0, 0, 0), (0, 0, 6)]
    random.shuffle(events)
    rows, cols, times = zip(*events, strict=True)
    data = pickle.loads(pickle.dumps(gnlr.Observations(rows, cols, times=times)))
    past, future = data.split(at=3)
    assert tally(past) == Counter(each[:2] for each in events if each[2] < 3)
    assert tally(future) == Counter(each[:2] for each in events if each[2] >= 3)
    assert past.times.max() < 3 <= future.times.min()
    if min(each[2] for each in events if each[2] >= 3) < 5:  # a part can be split again
        assert tally(future.split(at=5)[1]) == tally(data.split(at=5)[1])
    rest, latest = data.split(0.3, by="time")
    assert latest.values.sum() == round(0.3 * len(events))
    assert tally(rest) + tally(latest) == tally(data)


@given(EVENTS, st.integers(0, 3))
def test_the_last_event_of_each_row_is_held_out(events, seed):
    rows, cols, times = np.array([*events, (0, 0, 0), (0, 1, 0), (7, 0, 0)]).T
    data = gnlr.Observations(rows, cols, times=times)
    rest, last = data.split(by="last", seed=seed)
    assert last.rows.tolist() == np.flatnonzero(np.bincount(rows) > 1).tolist()
    assert last.times.tolist() == [times[rows == row].max() for row in last.rows]
    assert tally(rest) + tally(last) == tally(data)


def test_ties_for_the_last_event_favour_no_id():
    data = gnlr.Observations(*np.indices((900, 3)).reshape(2, -1), times=np.zeros(2700))
    assert np.bincount(data.split(by="last")[1].cols).min() > 250


def test_a_rating_that_was_changed_later_stays_as_it_was():
    with pytest.warns(UserWarning, match="repeat"):
        data = gnlr.Observations([1, 1], [7, 7], [2, 5], times=["2024-01-01", "2024-06-01"])
    assert [part.values.tolist() for part in data.split(at="2024-03-01")] == [[2], [5]]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "give a fraction"),
        ({"fraction": 0.5, "at": 5}, "or else a moment"),
        ({"fraction": 0.5, "by": "last"}, "takes no fraction"),
        ({"at": 5, "by": "random"}, "goes with a split by 'time'"),
        ({"at": [4, 5]}, "one moment"),
        ({"at": "2024-01-01"}, "leaves one part empty, since the times run from 1970-01-01"),
        ({"by": "last"}, "no row has more than one"),
    ],
    ids=str,
)
def test_splits_that_cannot_be(given, message):
    with pytest.raises(gnlr.InputError, match=message):
        gnlr.Observations([1, 2], [1, 2], times=[0, 10]).split(**given)
