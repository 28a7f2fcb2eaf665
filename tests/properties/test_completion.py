"""The default fit is held to its properties, on data that is drawn from seeds."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import gnlr

SHAPES = {"square": (130, 90, 3, 0.45), "tall": (300, 12, 2, 0.8), "large": (300, 200, 4, 0.3)}
NOISE = 0.1
every_shape = pytest.mark.parametrize("shape", SHAPES)


class Drawn(NamedTuple):
    truth: np.ndarray
    noisy: np.ndarray
    seen: np.ndarray
    rank: int

    def fitted(self, values=None, **settings):
        values = self.noisy if values is None else values
        return gnlr.complete(np.where(self.seen, values, np.nan), **settings)

    def error(self, predictions):
        return rms((predictions - self.truth)[~self.seen])

    def cells(self, values=None, weights=None):
        values = self.noisy if values is None else values
        return gnlr.Observations(*np.nonzero(self.seen), values[self.seen], weights=weights)


def rms(errors):
    return np.sqrt(np.mean(abs(errors) ** 2))


def coverage(model, values, where):
    means, deviations = model.predict(*np.nonzero(where), return_std=True)
    return np.mean(abs(means - values[where]) < 1.645 * deviations)


@functools.cache
def drawn(shape, seed=1):
    rows, columns, rank, share = SHAPES.get(shape, shape)
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns)) / rank**0.5
    noisy = truth + NOISE * rng.normal(size=truth.shape)
    return Drawn(truth, noisy, rng.random(truth.shape) < share, rank)


@functools.cache
def clean_error(shape):
    return drawn(shape).error(drawn(shape).fitted().to_dense())


@pytest.fixture
def rng():
    return np.random.default_rng(2)


# What should not matter does not.


@every_shape
def test_a_constant_column(shape):
    data = drawn(shape)
    years = np.where(data.seen[::-1, 0], 2024, np.nan)
    dense = gnlr.complete(np.c_[np.where(data.seen, data.noisy, np.nan), years]).to_dense()
    assert data.error(dense[:, :-1]) < 1.1 * clean_error(shape)
    np.testing.assert_allclose(dense[:, -1], 2024, atol=0.01)


@every_shape
@pytest.mark.parametrize(("unit", "offset"), [(1, 1e8), (1e300, 0), (1e-300, 0)])
def test_the_unit_and_origin_of_the_whole(shape, unit, offset):
    data = drawn(shape)
    dense = data.fitted(unit * data.noisy + offset).to_dense()
    assert data.error((dense - offset) / unit) == pytest.approx(clean_error(shape), rel=0.02)


@every_shape
@pytest.mark.parametrize(
    ("line", "unit"), [(np.s_[0], 1e3), (np.s_[:, 0], 1e3), (np.s_[:, 0], 1e-3)]
)
def test_the_unit_of_one_row_or_column(shape, line, unit):
    data = drawn(shape)
    units = np.ones(data.truth.shape)
    units[line] = unit
    assert data.error(data.fitted(units * data.noisy).to_dense() / units) < 1.1 * clean_error(shape)


@every_shape
def test_the_order_of_lines_in_a_file(shape, rng, tmp_path):
    data = drawn(shape)
    rows, columns = np.nonzero(data.seen)
    lines = pd.DataFrame({"row": rows, "col": columns, "value": data.noisy[data.seen]})
    lines.iloc[rng.permutation(len(lines))].to_csv(tmp_path / "cells.csv", index=False)
    dense = gnlr.complete(tmp_path / "cells.csv").to_dense()
    np.testing.assert_allclose(dense, data.fitted().to_dense(), atol=1e-6)


@every_shape
def test_more_sweeps(shape):
    data = drawn(shape)
    assert data.error(data.fitted(tol=0, max_iter=200).to_dense()) < 1.02 * clean_error(shape)


def test_ten_warm_starts(rng):
    data = drawn((900, 700, 3, 0.08))
    cells = data.cells(data.truth + rng.normal(size=data.truth.shape))
    model = first = gnlr.complete(cells)
    for _ in range(10):
        model = gnlr.complete(cells, init=model)
    assert data.error(model.to_dense()) < 1.02 * data.error(first.to_dense())


# A few bad cells stay a few.


@pytest.mark.parametrize("shape", ["square", "large"])
@pytest.mark.parametrize(("share", "size"), [(0.001, 1e6), (0.02, 10), (0.2, 10)])
def test_gross_errors(shape, share, size, rng):
    data = drawn(shape)
    is_bad = rng.random(data.truth.shape) < share
    spoilt = data.fitted(data.noisy + size * is_bad * rng.choice([-1, 1], is_bad.shape))
    told = data.fitted(np.where(is_bad, np.nan, data.noisy))
    assert data.error(spoilt.to_dense()) < 1.1 * data.error(told.to_dense())
    assert 0.85 < coverage(spoilt, data.noisy, ~data.seen) < 0.95


def test_one_huge_row_is_not_learned_by_heart(rng):
    data = drawn((40, 1000, 3, 0.6))
    values = data.noisy.copy()
    values[0] = 8 * data.truth[0] + 4 * rng.normal(size=1000)
    model = data.fitted(values)
    in_it = ~data.seen & (np.arange(40) == 0)[:, None]
    in_others = ~data.seen & ~in_it
    errors, clean = ((each.to_dense() - data.truth)[in_others] for each in (model, data.fitted()))
    assert rms(errors) < 1.1 * rms(clean)
    assert 0.85 < coverage(model, values, in_it) < 0.95


def test_one_wrong_weight():
    data = drawn("square")
    values = data.noisy.copy()
    values[tuple(np.argwhere(data.seen)[7])] += 1
    weights = np.where(np.arange(data.seen.sum()) == 7, 1e9, 1.0)
    model = gnlr.complete(data.cells(values, weights))
    assert data.error(model.to_dense()) < 1.1 * clean_error("square")


@pytest.mark.parametrize("form", ["array", "file"])
def test_a_marker_is_refused(form, tmp_path):
    data = drawn("tall")
    table = np.where(data.seen, data.noisy, -999)
    np.savetxt(tmp_path / "table.csv", table, delimiter=",")
    with pytest.raises(gnlr.InputError, match="-999 again and again"):
        gnlr.complete(table if form == "array" else tmp_path / "table.csv")
    assert len(gnlr.read(tmp_path / "table.csv", missing="")) == table.size


def test_a_survey_is_not_taken_for_triplets(rng):
    answers = pd.DataFrame(rng.integers(1, 6, (200, 3)), columns=["q1", "q2", "q3"])
    with pytest.raises(gnlr.InputError, match="layout='wide'"):
        gnlr.complete(answers.mask(rng.random(answers.shape) < 0.1))


# It never loses to a simple rival.


@pytest.mark.parametrize("shape", [*SHAPES, (260, 220, 40, 0.8)], ids=str)
def test_against_a_method_that_is_told_the_truth(shape):
    data = drawn(shape)
    told = data.fitted(rank=data.rank, method="gn", reg=NOISE**2 * data.rank**0.5)
    assert clean_error(shape) < 1.1 * data.error(told.to_dense())


@pytest.mark.parametrize(("condition", "noise", "most"), [(100, 0, 1e-7), (10, 0.03, 0.036)])
def test_weak_components_are_found_from_twice_their_freedom(condition, noise, most, rng):
    left, right = (np.linalg.qr(rng.normal(size=(300, 5)))[0] for _ in range(2))
    truth = left * np.geomspace(condition, 1, 5) @ right.T
    truth /= truth.std()
    seen = rng.random(truth.shape) < 2 * 5 * (600 - 5) / truth.size
    noisy = truth + noise * rng.normal(size=truth.shape)
    assert rms(gnlr.complete(np.where(seen, noisy, np.nan)).to_dense() - truth) < most


@pytest.mark.parametrize("spread", [0.5, 1.5, 2.5])
def test_counts_against_their_own_likelihood(spread, rng):
    data = drawn("square")
    rates = np.exp(1 + spread * data.truth)
    counts = rng.poisson(rates)
    own, told = (data.fitted(counts, likelihood=name).to_dense() for name in (None, "counts"))
    own, told = (rms((each**0.5 - rates**0.5)[~data.seen]) for each in (own, told))
    assert own < 1.1 * told


@pytest.mark.filterwarnings("ignore:.*no better than the mean")
@every_shape
def test_unrelated_columns_against_their_means(shape, rng):
    data = drawn(shape)
    values = rng.normal(size=data.truth.shape) + rng.normal(size=data.truth.shape[1])
    means = np.mean(values, axis=0, where=data.seen)
    errors = data.fitted(values).to_dense() - values
    assert rms(errors[~data.seen]) < 1.01 * rms((means - values)[~data.seen])


# Intervals are honest.


def test_intervals_of_each_kind_of_row(rng):
    data = drawn((200, 150, 3, 0.5))
    is_erratic = (np.arange(200) % 4 == 0)[:, None]
    values = data.truth + np.where(is_erratic, 1, 0.05) * rng.normal(size=data.truth.shape)
    model = data.fitted(values)
    for kind in (is_erratic, ~is_erratic):
        assert 0.85 < coverage(model, values, kind & ~data.seen) < 0.95


@pytest.mark.parametrize("freedom", [2, 4])
def test_intervals_under_heavy_tails(freedom, rng):
    data = drawn("square")
    values = data.truth + NOISE * rng.standard_t(freedom, data.truth.shape)
    assert 0.85 < coverage(data.fitted(values), values, ~data.seen) < 0.95


def test_intervals_between_groups_that_share_two_columns():
    rows, columns = np.indices((120, 60))
    is_between = ((rows >= 60) ^ (columns >= 30)) & (abs(columns - 29.5) > 1)
    shares = []
    for seed in range(8):  # since one draw has only one turn of a group against the other
        values = drawn((120, 60, 3, 1.0), seed).noisy
        model = gnlr.complete(np.where(is_between, np.nan, values))
        shares.append(coverage(model, values, is_between))
    assert 0.85 < np.mean(shares) < 0.95


# Answers are possible ones.


def test_stars_stay_on_their_scale():
    data = drawn("large")
    model = data.fitted(np.clip(np.round(3.5 + 2 * data.noisy), 1, 5))
    assert (model.to_dense().min(), model.to_dense().max()) == (1, 5)
    assert model.recommend(0)[1].max() <= 5
    assert model.predict(*np.nonzero(~data.seen), clip=False).max() > 5


def test_amounts_keep_their_sign():
    data = drawn("square")
    assert data.fitted(np.maximum(data.noisy + 0.5, 0)).to_dense().min() >= 0


def test_a_table_keeps_its_order(rng):
    data = drawn("tall")
    labels = {"index": rng.permutation(300).astype(str), "columns": list("qwertyuiopas")}
    table = pd.DataFrame(np.where(data.seen, data.noisy, np.nan), **labels)
    assert data.error(gnlr.complete(table).to_dense()) < 1.1 * clean_error("tall")
