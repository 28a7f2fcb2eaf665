"""Every implementation of every kernel, against dense formulas and the reference."""

import dataclasses
import signal

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from gnlr.backend import Centred, Pattern, RowSystems, select_backend
from gnlr.backend.check import placed
from gnlr.backend.cpu.host import Host
from gnlr.backend.threads import blas_threads
from gnlr.losses import L1, Huber, LossHooks, Squared
from tests.problems import pattern_with, rows_of

RANKS = [1, 2, 7, 10, 16, 17, 32, 33, 65, 100]
# Empty rows at both ends, a very long row, and sizes on each side of the chunks and lanes.
COUNTS = [0, 1, 2, 15, 16, 17, 0, 31, 33, 63, 64, 65, 129, 1100, 5, 3, 40, 8, 0]
COLUMNS = 1103

every_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])
every_rank = pytest.mark.parametrize("rank", RANKS)
either_bias = pytest.mark.parametrize("biased", [False, True])


class Case:
    def __init__(self, backend, dtype, rank, biased, counts=COUNTS, columns=COLUMNS):
        self.backend, self.dtype, self.rank, self.biased = backend, dtype, rank, biased
        self.rng = np.random.default_rng(rank)
        self.pattern = pattern_with(counts, columns, self.rng)
        self.cells = rows_of(self.pattern), self.pattern.indices
        self.U, self.V = self.factors()
        self.values = self.normal(self.pattern.size)

    def normal(self, *shape):
        return self.rng.standard_normal(shape).astype(self.dtype)

    def positive(self, *shape):
        return self.rng.uniform(0.5, 2, shape).astype(self.dtype)

    def factors(self):
        return [self.normal(side, self.rank + self.biased) for side in self.pattern.shape]

    def design(self, V):
        return np.column_stack([V[:, : self.rank], np.ones((len(V), int(self.biased)))])

    def dense(self, U, V):
        return np.float64(U) @ self.design(V).T + (V[:, -1] if self.biased else 0)

    def run(self, kernel, *arguments):
        return getattr(self.backend, kernel)(*(placed(self.backend, given) for given in arguments))

    def check(self, got, expected, slack=1):
        got = self.backend.to_host(got)
        assert got.dtype == self.dtype
        tolerance = 30 * slack * np.finfo(self.dtype).eps * np.abs(expected).max()
        np.testing.assert_allclose(got, expected, rtol=0, atol=tolerance)


@every_dtype
@every_rank
@either_bias
def test_sampled_product(kernels, dtype, rank, biased):
    case = Case(kernels, dtype, rank, biased)
    expected = case.dense(case.U, case.V)[case.cells]
    arguments = case.pattern, case.U, case.V, biased
    case.check(case.run("sampled_product", *arguments), expected)
    case.check(case.run("sampled_product", *arguments, case.values), expected - case.values)


@every_dtype
@every_rank
@either_bias
def test_sampled_line(kernels, dtype, rank, biased):
    case = Case(kernels, dtype, rank, biased)
    dU, dV = case.factors()
    behind, here, ahead = (
        case.dense(case.U + np.float64(step) * dU, case.V + np.float64(step) * dV)[case.cells]
        for step in (-1, 0, 1)
    )
    linear, quadratic = case.run("sampled_line", case.pattern, case.U, case.V, dU, dV, biased)
    case.check(linear, (ahead - behind) / 2)
    case.check(quadratic, (ahead + behind) / 2 - here)


@every_dtype
@pytest.mark.parametrize("rank", [*RANKS, 130])
@either_bias
def test_sparse_product(kernels, dtype, rank, biased):
    case = Case(kernels, dtype, rank, biased)
    order = case.rng.permutation(case.pattern.size)
    matrix = np.zeros(case.pattern.shape)
    matrix[case.cells] = case.values[order]
    expected = matrix @ case.design(case.V)
    rest = case.V, biased
    case.check(case.run("sparse_product", case.pattern, case.values[order], *rest), expected)
    case.check(case.run("sparse_product", case.pattern, case.values, *rest, order), expected)
    matrix[case.cells] = 1
    case.check(case.run("sparse_product", case.pattern, None, *rest), matrix @ case.design(case.V))


@every_dtype
@pytest.mark.parametrize("rank", [1, 7, 33])
@pytest.mark.parametrize("extras", [False, True], ids=["plain", "weighted and squared"])
def test_centred_product(kernels, dtype, rank, extras):
    case = Case(kernels, dtype, rank, False)
    b, c = (case.normal(side, 1) for side in case.pattern.shape)
    weights = case.positive(case.pattern.size) if extras else None
    matrix = np.zeros(case.pattern.shape)
    matrix[case.cells] = (case.values - (np.float64(b) + c.T)[case.cells]) / 3
    if extras:
        matrix[case.cells] = (weights * matrix[case.cells]) ** 2
    entries = Centred(case.values, weights, b, c, 3.0, squared=extras)
    case.check(case.run("centred_product", case.pattern, entries, case.V), matrix @ case.V)


@pytest.mark.parametrize("kernels", ["avx512", "avx2", "portable"], indirect=True)
@pytest.mark.parametrize("shuffled", [False, True])
def test_sparse_product_with_a_factor_far_larger_than_the_cache(kernels, shuffled):
    case = Case(kernels, np.float32, 33, True, [3, 20_001, 0, 40, 700, 5000], 250_000)
    if shuffled:
        case.rng.shuffle(case.pattern.indices)
    arrays = np.float64(case.values), case.pattern.indices, case.pattern.offsets
    expected = scipy.sparse.csr_array(arrays, case.pattern.shape) @ case.design(case.V)
    case.check(case.run("sparse_product", case.pattern, case.values, case.V, True), expected)


def solved_densely(case, systems):
    shape = case.U.shape
    ridge, design = np.broadcast_to(systems.ridge, shape), case.design(case.V)
    weights, targets = np.zeros(case.pattern.shape), np.zeros(case.pattern.shape)
    weights[case.cells] = 1 if systems.weights is None else systems.weights
    weights *= 1 if systems.other_weights is None else systems.other_weights.T
    if systems.values is not None:
        targets[case.cells] = (np.float64(systems.values) - systems.shift) / systems.scale
        targets -= case.V[:, -1] if case.biased else 0
    rhs = np.zeros(shape) if systems.rhs is None else systems.rhs
    spread = np.zeros(shape)
    if systems.other_variance is not None:
        spread[:, : case.rank] = weights @ systems.other_variance[:, : case.rank]
    rows = []
    for w, t, own_ridge, own_pull, own_spread in zip(
        weights, targets, ridge, rhs, spread, strict=True
    ):
        inverse = np.linalg.inv((design.T * w) @ design + np.diag(own_ridge + own_spread))
        x = inverse @ ((w * t) @ design + own_pull)
        misfit = w @ (t - design @ x) ** 2 + own_spread @ x**2
        rows.append((x, misfit, inverse.diagonal(), w @ case.V))
    return [np.array(column) for column in zip(*rows, strict=True)]


@every_dtype
@every_rank
@either_bias
@pytest.mark.parametrize("use", ["als", "vb", "gn"])
def test_solve_rows(kernels, dtype, rank, biased, use):
    case = Case(kernels, dtype, rank, biased)
    rows, width = case.U.shape
    weights = case.positive(case.pattern.size) * (case.rng.random(case.pattern.size) > 0.1)
    ridge, settings = {
        "als": ((rows, 1), {"values": case.values, "shift": 0.5, "scale": 2.0}),
        "vb": ((1, width), {"values": case.values, "rhs": case.U, "weights": weights}),
        "gn": ((rows, width), {"rhs": case.U}),
    }[use]
    systems = RowSystems(case.pattern, case.V, rank * case.positive(*ridge), biased, **settings)
    if use == "vb":
        systems = dataclasses.replace(systems, other_variance=case.positive(COLUMNS, width) / 4)
    if use == ("vb" if rank % 2 else "als"):  # with and without the entries' own
        systems = dataclasses.replace(systems, other_weights=case.positive(COLUMNS, 1))

    solved = case.run("solve_rows", systems)
    assert (solved.variance is not None) == (use == "vb")
    twins = Host().solve_rows(systems)
    for got, expected, twin in zip(solved, solved_densely(case, systems), twins, strict=True):
        if got is not None:
            case.check(got, expected, slack=1 + width / 8)  # the damping grows with the width
            case.check(got, twin, slack=3)


@pytest.mark.parametrize("kernels", ["avx512", "avx2", "portable"], indirect=True)
@pytest.mark.parametrize(("rank", "columns"), [(2, 1_100_000), (33, 120_000)])
def test_solve_rows_with_a_factor_far_larger_than_the_cache(kernels, rank, columns):
    """Long rows then go through it in bands."""
    case = Case(kernels, np.float32, rank, True, [3, 20_001, 0, 40, 700, 5000], columns)
    case.pattern.indices[-5000:] = np.arange(columns - 5000, columns)  # all in the last band
    case.cells = rows_of(case.pattern), case.pattern.indices
    weights, variance = case.positive(case.pattern.size), case.positive(*case.V.shape) / 4
    ridge = rank * case.positive(1, rank + 1)
    systems = RowSystems(case.pattern, case.V, ridge, True, case.values, weights, case.U, variance)
    solved = case.run("solve_rows", systems)
    for got, expected in zip(solved, solved_densely(case, systems), strict=True):
        case.check(got, expected, slack=1 + (rank + 1) / 8)


@every_dtype
@pytest.mark.parametrize("collinear", [False, True])
def test_singular_rows_are_fitted_with_finite_numbers(kernels, dtype, collinear):
    case = Case(kernels, dtype, 20, False, counts=[0, 1, 3, 19, 1100])
    V = np.full_like(case.V, 0.1) if collinear else case.V
    values = case.dense(case.U, V)[case.cells].astype(dtype)
    systems = RowSystems(case.pattern, V, np.zeros((1, 1), dtype), values=values)
    solution = kernels.to_host(case.run("solve_rows", systems).solution)
    assert not solution[0].any()
    tolerance = np.finfo(dtype).eps ** 0.5 * np.abs(values).max()
    np.testing.assert_allclose(case.dense(solution, V)[case.cells], values, atol=tolerance)


def test_a_row_that_cannot_be_factored_is_not_finite_and_spoils_no_other(kernels):
    case = Case(kernels, np.float32, 7, True)
    ridge = np.ones((len(COUNTS), 1), np.float32)
    ridge[3] = -1e3
    systems = RowSystems(case.pattern, case.V, ridge, True, case.values)
    solution = kernels.to_host(case.run("solve_rows", systems).solution)
    assert np.isfinite(solution).all(axis=1).tolist() == [row != 3 for row in range(len(COUNTS))]


@every_dtype
@pytest.mark.parametrize("length", [1, 17, 513, 70_001])
@pytest.mark.parametrize("weighted", [False, True])
def test_inner_products(kernels, dtype, length, weighted):
    vectors = np.random.default_rng(0).uniform(0, 1, (4, length)).astype(dtype)
    exact = np.float64(vectors)
    expected = exact[:3] @ (exact[:3] * (exact[3] if weighted else 1)).T
    *placed, weights = map(kernels.asarray, vectors)
    got = kernels.to_host(kernels.inner_products(placed, weights if weighted else None))
    np.testing.assert_allclose(got, expected, rtol=30 * np.finfo(dtype).eps)


@every_dtype
@pytest.mark.parametrize("shape", [(1,), (70_001,), (3, 1), (700, 33), (2, 1100)], ids=str)
def test_total_and_largest(kernels, dtype, shape):
    array = -Case(kernels, dtype, 1, False).positive(*shape)
    given = kernels.asarray(array)
    for axis in (None, 0):
        got = kernels.to_host(kernels.total(given, axis))
        np.testing.assert_allclose(got, np.float64(array).sum(axis), rtol=1e-13, strict=True)
    np.testing.assert_array_equal(kernels.to_host(kernels.largest(given)), array.max(), strict=True)
    array.flat[array.size // 2] = np.nan
    assert np.isnan(kernels.floats(kernels.largest(kernels.asarray(array), of=kernels.xp.abs)))


@every_dtype
@pytest.mark.parametrize("counts", [[1024, 1024], [5, 3100, 1], [1023, 1, 2048, 0]], ids=str)
def test_rows_that_begin_and_end_anywhere_in_a_stretch(kernels, dtype, counts):
    case = Case(kernels, dtype, 7, True, counts, 3200)
    systems = RowSystems(case.pattern, case.V, case.positive(1, 8), True, case.values)
    solved = case.run("solve_rows", systems)
    for got, expected in zip(solved[:2], solved_densely(case, systems), strict=False):
        case.check(got, expected, slack=2)


@pytest.mark.parametrize("counts", [COUNTS, [0, 0], [40, 0, 37, 1] * 4000], ids=len)
@pytest.mark.parametrize("payloads", [0, 3])
def test_transpose(kernels, counts, payloads):
    columns = COLUMNS if counts is COUNTS else 41
    pattern = pattern_with(counts, columns, np.random.default_rng(0))
    numbers = np.arange(1, pattern.size + 1)
    given = [numbers.astype(dtype) for dtype in (np.float32, np.complex128, np.int8)[:payloads]]
    turned, moved = kernels.transpose(kernels.place(pattern), *map(kernels.asarray, given))
    expected = scipy.sparse.csr_array((numbers, pattern.indices, pattern.offsets), pattern.shape)
    expected = expected.tocsc()
    assert (turned.shape, len(moved)) == (pattern.shape[::-1], payloads)
    np.testing.assert_array_equal(kernels.to_host(turned.offsets), expected.indptr)
    np.testing.assert_array_equal(kernels.to_host(turned.indices), expected.indices)
    for payload in moved:
        np.testing.assert_array_equal(kernels.to_host(payload), expected.data.astype(payload.dtype))


@pytest.mark.parametrize(("length", "groups"), [(1, 1), (50, 400), (500_001, 37)])
def test_group_by_is_stable(kernels, length, groups):
    keys = np.random.default_rng(0).integers(groups, size=length, dtype=np.int32)
    payloads = [np.arange(length).astype(dtype) for dtype in (np.float32, np.int64, np.complex128)]
    offsets, grouped = kernels.group_by(
        kernels.asarray(keys), groups, *map(kernels.asarray, payloads)
    )
    order = np.lexsort((np.arange(length), keys))
    expected_offsets = np.searchsorted(keys[order], np.arange(groups + 1))
    np.testing.assert_array_equal(kernels.to_host(offsets), expected_offsets)
    for payload in grouped:
        np.testing.assert_array_equal(kernels.to_host(payload), order)


@every_dtype
@pytest.mark.parametrize("count", [1, 10, 70])
def test_best_columns(kernels, dtype, count):
    case = Case(kernels, dtype, 1, False)
    rows = np.array([13, -1, 0, 12, 12])
    scores = np.round(case.normal(len(rows), COLUMNS), 1)  # so that there are ties
    columns, best = map(
        kernels.to_host, case.run("best_columns", scores.copy(), case.pattern, rows, count)
    )
    for k, row in enumerate(rows):
        seen = set(case.cells[1][case.cells[0] == row])
        ranked = sorted((-scores[k, j], j) for j in range(COLUMNS) if j not in seen)[:count]
        assert list(zip(-best[k], columns[k], strict=True))[: len(ranked)] == ranked
        assert (best[k, len(ranked) :] == -np.inf).all()


@every_dtype
@pytest.mark.parametrize("count", [10, 100])
def test_best_columns_of_wide_rows(kernels, dtype, count):
    draws = np.random.default_rng(0).normal(size=1500)
    lines = [draws, draws.round(), np.sort(draws), np.sort(draws.round(1)), 0 * draws]
    scores = np.array(lines, dtype)
    nothing = Pattern(np.zeros(2, np.int64), np.zeros(0, np.int32), (1, len(draws)))
    given = kernels.asarray(scores.copy()), kernels.place(nothing), kernels.asarray(np.full(5, -1))
    columns, _ = kernels.best_columns(*given, count)
    assert (kernels.to_host(columns) == np.argsort(-scores, stable=True)[:, :count]).all()


@every_dtype
@pytest.mark.parametrize("length", [1, 129, 70_001])
@pytest.mark.parametrize("weighted", [False, True])
def test_hadamard_update_is_the_papers_formula(kernels, dtype, length, weighted):
    case, mu = Case(kernels, dtype, 1, False), 0.7
    M, Y, multiplier = np.float64(case.normal(3, length))
    given = (Y - M).astype(dtype), multiplier.astype(dtype)
    weights = case.positive(length) if weighted else None
    twice = 2 * np.float64(weights if weighted else 1)
    X = (twice * M + mu * Y - multiplier) / (twice + mu)
    gap, updated = case.run("hadamard_update", *given, weights, mu)
    case.check(gap, X - Y)
    case.check(updated, multiplier + mu * (X - Y))


@pytest.mark.parametrize("inverse", [False, True])
def test_fft_is_the_unitary_transform(kernels, inverse):
    matrix = np.random.default_rng(0).normal(size=(6, 5))
    left, right = (scipy.linalg.dft(side, "sqrtn") for side in matrix.shape)
    expected = left @ matrix @ right
    got = kernels.to_host(kernels.fft(kernels.asarray(matrix), (0, 1), inverse))
    np.testing.assert_allclose(got, expected.conj() if inverse else expected, atol=1e-13)


def test_native_kernels_refuse_mismatched_arrays():
    from gnlr.backend.cpu.native import Native

    case = Case(Native(1), np.float32, 3, False)
    with pytest.raises(ValueError, match="cannot index"):
        case.run("sampled_product", case.pattern, case.U, case.V[:-1], False)
    with pytest.raises(ValueError, match="wrong shape"):
        case.run("sampled_product", case.pattern, case.U[:-1], case.V, False)
    with pytest.raises(TypeError):
        case.run("sampled_product", case.pattern, np.float64(case.U), case.V, False)


@every_dtype
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("loss", [Squared(), Huber(0.4), L1()], ids=repr)
@pytest.mark.parametrize("length", [1, 131, 70_001])
def test_multiplier_update(kernels, dtype, weighted, loss, length):
    case, rho, next_rho = Case(kernels, dtype, 1, False), 0.7, 0.9
    prediction, b, multiplier = case.normal(3, length)
    w = case.positive(length) * (np.arange(length) % 5 != 1) if weighted else 1.0
    gap = prediction - loss.prox(np.float64(prediction) + multiplier / rho, b, w / rho)
    given = (
        prediction,
        b,
        multiplier,
        w if weighted else None,
        LossHooks(loss).huber_shape(),
        rho,
        next_rho,
    )
    target, updated, sums = case.run("multiplier_update", *given)
    case.check(updated, multiplier + rho * gap)
    case.check(target, gap + (multiplier + rho * gap) / next_rho)
    expected = np.sum(w * loss.value(np.float64(prediction), b)), np.sum(gap**2)
    np.testing.assert_allclose(kernels.to_host(sums), expected, rtol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(5000, 1, 3400), (3400, 5000, 2), (700, 350, 301)])
def test_a_threaded_product_is_right_and_the_same_on_any_number_of_threads(shape):
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=shape[:2]), rng.normal(size=shape[1:])
    with blas_threads(1):
        one, three = (select_backend("cpu", count).matmul(A, B) for count in (1, 3))
    np.testing.assert_array_equal(one, three)
    np.testing.assert_allclose(one, A @ B, atol=1e-11)


def test_threaded_sums_are_right_and_the_same_on_any_number_of_threads():
    A = np.random.default_rng(0).uniform(1, 2, (100_003, 30)).astype(np.float32)

    def sums(backend):
        return backend.gram(A, A), backend.total(A, axis=0), backend.total(A, of=np.log)

    with blas_threads(1):
        one, three = (sums(select_backend("cpu", count)) for count in (1, 3))
    np.testing.assert_equal(one, three)
    exact = np.float64(A)
    for got, expected in zip(
        one, [exact.T @ exact, exact.sum(0), np.log(exact).sum()], strict=True
    ):
        np.testing.assert_allclose(got, expected, rtol=1e-5)


@every_dtype
@pytest.mark.parametrize(
    ("side", "width"), [(2, 1), (8, 3), (16, 1), (32, 7), (64, 2), (512, 2), (1024, 1)]
)
def test_walsh_kernels(kernels, dtype, side, width):
    case = Case(kernels, dtype, 1, False)
    counts = case.rng.integers(1, min(side, 200) + 1, side) * (
        np.arange(side) % (side // 20 + 1) == 0
    )
    pattern, k = pattern_with(counts, side, case.rng), np.arange(side)
    (U, V), values = case.normal(2, side, width), case.normal(pattern.size)
    signs, crossed = scipy.linalg.hadamard(side)[pattern.indices], rows_of(pattern)[:, None] ^ k
    expected = np.sum(signs * (np.float64(U) @ V.T)[k, crossed], axis=1)
    case.check(case.run("walsh_sampled", pattern, U, V), expected)
    T = np.zeros((side, side))
    np.add.at(T, (k, crossed), signs * values[:, None])
    case.check(case.run("walsh_product", pattern, values, V), T @ V)


@pytest.mark.parametrize("threads", [1, 3])
def test_a_signal_ends_a_long_kernel_in_the_middle(threads):
    from gnlr.backend.cpu.native import Native

    rows, other = 1_000_000, np.ones((1, 256), np.float32)  # minutes of work
    pattern = np.zeros(rows + 1, np.int64), np.zeros(0, np.int32), None
    solution, misfit = np.empty((rows, 256), np.float32), np.full(rows, np.nan, np.float32)
    systems = pattern, other, False, None, None, None, other, None, 0.0, 1.0
    given = systems, None, None, 0, (solution, misfit, None, None)

    def interrupt_once_begun(*_):
        if misfit[0] == 0:
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    usual = signal.signal(signal.SIGALRM, interrupt_once_begun)
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    with pytest.raises(KeyboardInterrupt):
        Native(threads)._cpu.solve_rows(*given)
    signal.signal(signal.SIGALRM, usual)
    assert np.isnan(misfit[-1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 1), (7, 16), (2051, 37)])
def test_byte_product(kernels, shape, dtype):
    rng = np.random.default_rng(0)
    matrix, vector = rng.integers(-127, 128, shape, np.int8), rng.integers(-9, 9, shape[1])
    product = kernels.byte_product(kernels.asarray(matrix), kernels.asarray(vector, dtype))
    np.testing.assert_array_equal(kernels.to_host(product), matrix @ vector)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("length", [0, 500])
def test_group_sums_and_looking_up(kernels, dtype, length):
    rng = np.random.default_rng(0)
    keys, values = rng.integers(7, size=length, dtype=np.int32), rng.integers(99, size=length)
    sums = kernels.group_sums(kernels.asarray(keys), kernels.asarray(values, dtype), 9)
    expected = (np.arange(9)[:, None] == keys) @ values
    np.testing.assert_array_equal(kernels.to_host(sums), expected)
    found = kernels.look_up(sums, kernels.asarray(keys))
    np.testing.assert_array_equal(kernels.to_host(found), expected[keys])
