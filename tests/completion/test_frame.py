import pickle

import numpy as np
import pandas as pd
import pytest

import gnlr
from tests.problems import low_rank, sampled

TRUTH = low_rank(12, 9, 1)
INDEXES = {
    "default": pd.RangeIndex(12),
    "text": pd.Index([*"zyxabcmlkdef"], name="who"),
    "numbers": pd.Index(np.arange(12)[::-1] * 10),
    "days": pd.date_range("2020-01-01", periods=12, name="day")[::-1],
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_a_wide_frame_comes_back_with_its_labels_in_its_order(index, backend):
    whole = pd.DataFrame(TRUTH, index, pd.Index([*"ihgabcfed"], name="what"))
    model = gnlr.complete(whole.mask(np.eye(12, 9, dtype=bool)), 1, method="gn", device=backend)
    for each in (model, pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(each.to_frame(), whole, atol=1e-4, check_freq=False)


def test_new_ids_come_last():
    model = gnlr.complete(pd.DataFrame(sampled(TRUTH, 0.9), INDEXES["text"]), 1, method="als")
    folded = model.fold_in(gnlr.Observations(["g"] * 9, np.arange(9), TRUTH[0]))
    frame = folded.to_frame()
    assert [*frame.index] == [*"zyxabcmlkdefg"]
    np.testing.assert_allclose(frame.loc["g"], folded.predict(["g"] * 9, np.arange(9)))


def test_other_data_is_labelled_by_its_sorted_ids():
    data = gnlr.Observations([*"bbaa"], [20, 10, 20, 10], [4.0, 2.0, 2.0, 1.0])
    expected = pd.DataFrame([[1.0, 2.0], [2.0, 4.0]], [*"ab"], [10, 20])
    found = gnlr.complete(data, 1, method="gn").to_frame()
    pd.testing.assert_frame_equal(found, expected, atol=1e-4, check_dtype=False)
