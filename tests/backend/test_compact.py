"""Compact vectors act as the arrays that they stand for, and kernels read them to the same bit."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse

import gnlr
from gnlr.backend import Centred, Pattern, RowSteps, RowSystems
from gnlr.backend.cpu.compact import LookedUp, Multiples, NarrowColumns, Runs
from gnlr.backend.cpu.native import Native
from gnlr.data.observations import unwrap

RNG = np.random.default_rng(0)
WIDE = 200_000  # four spans


def sorted_pattern(counts, columns):
    rows = [np.sort(RNG.choice(columns, count, replace=False)) for count in counts]
    offsets = np.cumulative_sum(counts, include_initial=True)
    return Pattern(offsets, np.concat(rows).astype(np.int32), (len(counts), columns))


PATTERN = sorted_pattern([0, 3, 70_000, 0, 1, 900, 5000, 40, 0], WIDE)
PATTERN.indices[:3] = 65_535, 65_536, WIDE - 1  # on the borders of spans, with none in the third


def vectors():
    codes, keys = RNG.integers(-128, 128, 99, np.int8), RNG.integers(7, size=99, dtype=np.int32)
    heads, starts = np.array([5, 2, 9, 2]), np.array([0, 30, 31, 31, 99])
    yield Multiples(codes, 0.5, np.dtype(np.float32)), np.float32(codes) / 2
    yield LookedUp(keys[::-1], keys), keys[::-1][keys]
    yield Runs(heads, starts), np.repeat(heads, np.diff(starts))
    for pattern in (PATTERN, sorted_pattern([40, 0, 59], 65_536)):
        yield Native(2).narrowed_pattern(pattern).indices, pattern.indices


@pytest.mark.parametrize(("compact", "plain"), list(vectors()))
def test_a_compact_vector_acts_as_its_array(compact, plain):
    assert not isinstance(compact, np.ndarray)
    assert (compact.shape, compact.size, compact.dtype) == (plain.shape, plain.size, plain.dtype)
    slices = np.s_[:], np.s_[:0], np.s_[2:40], np.s_[30:31], np.s_[40:2], np.s_[-9:], np.s_[3::7]
    for places in (*slices, 0, -1, np.array([98, 0, 30, 0]), plain > plain[5], np.zeros(0, int)):
        np.testing.assert_array_equal(compact[places], plain[places], strict=True)
    np.testing.assert_array_equal(compact * 70_000 + 1, plain * 70_000 + 1, strict=True)
    assert compact.max() == np.max(compact) == plain.max()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(compact)), plain, strict=True)


@pytest.mark.parametrize("fault", [(1, 65_535), (2, 3), (70_002, WIDE + 70_000)])
def test_columns_that_do_not_rise_stay_wide(fault):
    indices = PATTERN.indices.copy()
    indices[fault[0]] = fault[1]
    assert Native(2).narrowed_pattern(replace(PATTERN, indices=indices)).indices is indices


@pytest.mark.parametrize("kernels", ["avx512", "avx2", "portable"], indirect=True)
@pytest.mark.parametrize("rank", [1, 5, 33])
def test_a_narrow_pattern_gives_the_same_bits(kernels, rank):
    U, V = (RNG.standard_normal((n, rank + 1), np.float32) for n in PATTERN.shape)
    values = RNG.standard_normal(PATTERN.size, np.float32)

    def answers(pattern):
        systems = RowSystems(pattern, V, U[:1] ** 2, True, values, other_weights=V[:, :1] ** 2)
        centred = Centred(values, None, U[:, :1], V[:, :1], 2.0)
        return [
            *kernels.refine_rows(systems, RowSteps(U, 2, posterior=True, half_precision=True)),
            *kernels.solve_rows(systems)[:2],
            kernels.misfit(systems, U),
            kernels.sampled_product(pattern, U, V, True, values),
            *kernels.sampled_line(pattern, U, V, U**2, V**2, True),
            kernels.sparse_product(pattern, values, V, True),
            kernels.centred_product(pattern, centred, V[:, :rank]),
            *kernels.best_columns(U @ V.T, pattern, np.arange(len(U)), 9),
        ]

    narrow = kernels.narrowed_pattern(PATTERN)
    assert isinstance(narrow.indices, NarrowColumns)
    for got, expected in zip(answers(narrow), answers(PATTERN), strict=True):
        np.testing.assert_array_equal(got, expected)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("filled", [np.s_[:], np.s_[:70_000], np.s_[140_000:]])
def test_the_transpose_of_many_rows_is_narrow_and_right(threads, filled):
    matrix = np.zeros((WIDE, 9), np.float32)
    matrix[filled] = RNG.integers(-1, 9, matrix[filled].shape) / 2
    given, wanted = scipy.sparse.csr_array(matrix), scipy.sparse.csc_array(matrix)
    backend, pattern = Native(threads), Pattern(np.int64(given.indptr), given.indices, matrix.shape)
    by_column, (values,) = backend.transpose(pattern, backend.narrowed(given.data))
    assert (by_column.indices.spans, values.codes.dtype) == (4, np.int8)
    for got, right in zip(
        (by_column.offsets, by_column.indices, values),
        (wanted.indptr, wanted.indices, wanted.data),
        strict=True,
    ):
        np.testing.assert_array_equal(got, right)
    np.testing.assert_array_equal(backend.transpose(by_column)[0].indices, given.indices)


@pytest.mark.parametrize("columns", [200, 70_000, 20_000_000])
def test_rows_in_runs_are_sorted_whatever_their_order(kernels, columns):
    counts = RNG.permutation([0, 1, 2, 40, 41, 300, 2000])
    rows, cols = np.repeat([6, 0, 3, 1, 5, 2, 4], counts), RNG.integers(columns, size=counts.sum())
    sources = np.zeros(7, np.int64)
    sources[[6, 0, 3, 1, 5, 2, 4]] = np.cumsum(counts) - counts
    offsets = np.cumulative_sum(np.bincount(rows, minlength=7), include_initial=True)
    given = kernels.place(Pattern(offsets, np.int32(cols), (7, columns)))
    pattern, (places,) = kernels.sort_rows(
        given, *map(kernels.asarray, (sources, np.arange(len(rows))))
    )
    np.testing.assert_array_equal(kernels.to_host(places), np.lexsort((cols, rows)))
    np.testing.assert_array_equal(kernels.to_host(pattern.indices), cols[np.lexsort((cols, rows))])


@pytest.mark.parametrize(
    ("value", "time", "size"), [(4.5, 1e9, 7), (4.25, 1e9, 10), (64, -1, 14), (1, 0.5, 11)]
)
def test_cells_take_few_bytes_only_where_nothing_is_lost(value, time, size):
    values, times = np.float32([1, value]), [2e9, time]
    data = gnlr.Observations([1, 2], [3, 3], values, times=times)
    cells = unwrap(data)
    stored = [
        cells.pattern.indices.low,
        *(getattr(x, "codes", x) for x in (cells.values, cells.times)),
    ]
    assert sum(array.itemsize for array in stored) == size
    assert (type(data.values), type(data.times)) == (np.ndarray, np.ndarray)
    assert (data.values.tolist(), data.times.tolist()) == (values.tolist(), times)


def test_a_model_with_more_columns_than_two_bytes_hold(tmp_path):
    pattern = sorted_pattern([3000] * 30, 140_000)
    rows, values = np.repeat(np.arange(30), 3000), RNG.integers(1, 6, pattern.size)
    data = gnlr.Observations(rows, pattern.indices, values, shape=pattern.shape)
    assert unwrap(data).pattern.indices.spans == 3
    model = gnlr.complete(data, 2, tol=0, max_iter=2)
    model.save(tmp_path / "m")
    for each in (model, gnlr.load(tmp_path / "m"), pickle.loads(pickle.dumps(model))):
        unseen = np.setdiff1d(np.arange(140_000), pattern.indices[-3000:])
        assert (np.sort(np.ravel(each.recommend(29, len(unseen))[0])) == unseen).all()
