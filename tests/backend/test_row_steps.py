"""The kernels of the linear sweep, against SciPy's conjugate gradients and dense formulas."""

import collections
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse.linalg
import scipy.stats

from gnlr.backend import Centred, Moments, RowSolutions, RowSteps, RowSystems
from gnlr.backend.cpu.host import Host
from tests.backend.test_kernels import COUNTS, Case, either_bias, every_dtype

on_each_processor = pytest.mark.parametrize(
    "kernels", ["avx512", "avx2", "portable"], indirect=True
)


def stepped_densely(case, systems, steps):
    design, offsets = case.design(case.V), case.pattern.offsets
    ridges = np.broadcast_to(systems.ridge, case.U.shape)
    spreads = np.zeros(case.U.shape)
    if steps.bin_weights is not None:
        spreads = np.float64(steps.bin_weights) @ steps.bin_variances
    rows = []
    for i, (ridge, spread) in enumerate(zip(ridges, spreads, strict=True)):
        entries = slice(*offsets[i : i + 2])
        columns = case.pattern.indices[entries]
        F, w, t = design[columns], np.ones(len(columns)), np.zeros(len(columns))
        if systems.weights is not None:
            w *= systems.weights[entries]
        if systems.other_weights is not None:
            w *= systems.other_weights[columns, 0]
        if systems.values is not None:
            t += (np.float64(systems.values[entries]) - systems.shift) / systems.scale
            t -= case.V[columns, -1] if case.biased else 0
        A = (F.T * w) @ F + np.diag(ridge + spread)
        b = (w * t) @ F + (0 if systems.rhs is None else systems.rhs[i])
        common = 0.95 * np.outer(w @ F, w @ F) / (w.sum() or 1)
        start = np.float64(steps.start[i])
        M = np.linalg.inv(common + np.diag((A - common).diagonal()))
        x = (
            start
            + scipy.sparse.linalg.cg(A, b - A @ start, rtol=1e-15, maxiter=steps.count, M=M)[0]
        )
        rows.append(
            (x, w @ (t - F @ x) ** 2 + spread @ x**2, 1 / A.diagonal(), w @ case.V[columns])
        )
    return [np.array(column) for column in zip(*rows, strict=True)]


def problem_of(case, use, count):
    (rows, width), size = case.U.shape, case.pattern.size
    start = case.normal(rows, width) / width**0.5
    if use == "implicit":  # a ridge for each row, and a diagonal form that all share
        given = case.rank * case.positive(rows, 1), case.biased, case.values, case.positive(size)
        shared = np.ones((rows, 1), case.dtype), case.positive(1, width)
        return RowSystems(case.pattern, case.V, *given), RowSteps(start, count, *shared)
    if use == "no values":
        ridge = case.rank * case.positive(rows, width)
        systems = RowSystems(case.pattern, case.V, ridge, case.biased, rhs=ridge * case.U)
        return systems, RowSteps(start, count)
    weights = case.positive(size) * (case.rng.random(size) > 0.1) if use == "weighted" else None
    given = case.rank * case.positive(1, width), case.biased, case.values, weights, case.U
    bins = case.positive(rows, 8), case.positive(8, width)
    systems = RowSystems(case.pattern, case.V, *given, shift=0.5, scale=2.0)
    systems = replace(systems, other_weights=case.positive(len(case.V), 1))
    return systems, RowSteps(start, count, *bins, posterior=True)


def check_steps(case, use, count, answers=None):
    """`answers` keeps the dense ones, which are the same for every backend."""
    systems, steps = problem_of(case, use, count)
    solved = case.run("refine_rows", systems, steps)
    assert (solved.variance is not None) == (solved.neighbours is not None) == steps.posterior
    answers = [] if answers is None else answers
    if not answers:
        answers += (stepped_densely(case, systems, replace(steps, count=k)) for k in (count, 0))
    expected, (_, first_misfit, *_) = answers
    slacks = 2, 2 * max(first_misfit.max() / expected[1].max(), 1), 1, 1
    for got, right, slack in zip(solved, expected, slacks, strict=True):
        if got is not None:
            case.check(got, right, slack)


@pytest.fixture(scope="module")
def known():
    return collections.defaultdict(list)


@every_dtype
@pytest.mark.parametrize("rank", [1, 7, 16, 31, 32, 33, 64, 100, 257])
@either_bias
@pytest.mark.parametrize(
    ("use", "count"), [("vb", 2), ("weighted", 1), ("implicit", 3), ("no values", 2)]
)
def test_refine_rows(kernels, known, dtype, rank, biased, use, count):
    check_steps(Case(kernels, dtype, rank, biased), use, count, known[dtype, rank, biased, use])


@every_dtype
def test_the_widest_rows_of_a_gpu(kernels, known, dtype):
    check_steps(Case(kernels, dtype, 1024, True, [9, 2060], 2100), "vb", 1, known[dtype, "widest"])


@pytest.mark.parametrize(("use", "count"), [("vb", 0), ("weighted", 1), ("implicit", 3)])
def test_a_card_cuts_long_rows_into_segments(card, use, count):
    counts = [3, 5000, 0, 1024, 1025, 2048, 40, 2049, 3000, 1500]
    check_steps(Case(card, np.float32, 33, True, counts, 6000), use, count)


@on_each_processor
@pytest.mark.parametrize(("use", "count"), [("vb", 1), ("implicit", 3)])
@pytest.mark.parametrize("shuffled", [False, True])
def test_long_rows_go_through_a_large_factor_in_bands(kernels, use, count, shuffled):
    case = Case(kernels, np.float32, 33, True, [3, 20_001, 0, 40, 700, 5000, 9000], 40_000)
    case.pattern.indices[-9000:] = np.arange(31_000, 40_000)  # all in the last bands
    if shuffled:
        case.rng.shuffle(case.pattern.indices)
    check_steps(case, use, count)


@on_each_processor
@every_dtype
@pytest.mark.parametrize("rank", [2, 33])
def test_narrowed_values_give_the_same_bits(kernels, dtype, rank):
    case = Case(kernels, dtype, rank, True)
    case.values = (case.rng.integers(-128, 128, case.pattern.size) / 2).astype(dtype)
    narrow = kernels.narrowed(case.values)
    assert narrow.codes.dtype == np.int8
    systems, steps = problem_of(case, "weighted", 2)
    answers = [
        [
            *kernels.refine_rows(given := replace(systems, values=values), steps),
            *kernels.solve_rows(given)[:2],
            kernels.centred_product(case.pattern, Centred(values, None, b, c, 2.0), case.V),
        ]
        for values in (case.values, narrow)
        for b, c in [(case.U[:, :1], case.V[:, :1])]
    ]
    assert all((a == b).all() for a, b in zip(*answers, strict=True))
    for odd in (0.25, 64, -64.5, 1e30):
        case.values[-1] = odd
        assert kernels.narrowed(case.values) is case.values


@pytest.mark.parametrize("rank", [7, 32, 100, 1024])
def test_sixteen_bits_lose_nothing_of_numbers_that_they_hold(kernels, rank):
    case = Case(kernels, np.float32, rank, True, [9, 0, 2060, 70], 2100)
    case.V[:] = np.round(case.V * 32) / 32
    systems, steps = problem_of(case, "weighted", 2)
    systems = replace(systems, other_weights=np.float32(4 ** np.round(systems.other_weights)))
    half_precision, exact = (
        case.run("refine_rows", systems, replace(steps, half_precision=x)) for x in (True, False)
    )
    for got, expected in zip(half_precision, exact, strict=True):
        case.check(got, kernels.to_host(expected), slack=4)
    entries = Centred(case.values, None, case.U[:, :1], case.V[:, :1], 2.0)
    half_precision, exact = (
        case.run("centred_product", case.pattern, entries._replace(half_precision=x), case.V)
        for x in (True, False)
    )
    case.check(half_precision, kernels.to_host(exact))


def rough_case(kernels, counts, size=1.0):
    case = Case(kernels, np.float32, 33, True, counts, 40_000)
    systems, steps = problem_of(case, "vb", 1)
    units = np.float32([size] * 33 + [1])  # in which the problem is the same
    case.V *= units
    ridge, rhs = systems.ridge * units**2, systems.rhs * units
    steps = replace(steps, start=steps.start / units, bin_variances=steps.bin_variances * units**2)
    return case, replace(systems, ridge=ridge, rhs=rhs), replace(steps, half_precision=True)


@pytest.mark.parametrize("size", [1e-6, 1.0, 3e3, 1e6])
def test_sixteen_bits_cost_little_and_never_overflow(kernels, size):
    case, systems, steps = rough_case(kernels, [3, 0, 40, 700], size)
    got = case.run("refine_rows", systems, steps)
    units = np.array([size] * 33 + [1])
    for own, right, unit in zip(
        got, stepped_densely(case, systems, steps), (1 / units, 1, units**-2, units), strict=True
    ):
        rounding = 2.0**-8 if kernels.name == "cuda" else 2.0**-11  # bfloat16, or float16
        assert (
            abs((kernels.to_host(own) - right) / unit).max()
            < 4 * rounding * abs(right / unit).max()
        )


@on_each_processor
def test_a_sample_finds_the_length_of_a_long_rows_step(kernels):
    case, systems, steps = rough_case(kernels, [2100, 5000, 30_000])
    moved = case.run("refine_rows", systems, steps).solution - steps.start
    right = stepped_densely(case, systems, steps)[0] - steps.start
    lengths = np.sum(moved * right, axis=1, keepdims=True) / np.sum(right**2, axis=1, keepdims=True)
    assert 1e-3 < abs(lengths - 1).max() < 0.2
    np.testing.assert_allclose(moved, lengths * right, atol=2e-3 * abs(right).max())


@on_each_processor
@pytest.mark.parametrize("live", [16, 32])
def test_dead_components_keep_their_start(kernels, live):
    case = Case(kernels, np.float32, 40, True)
    case.V[:, live:-1] = 0
    systems, steps = problem_of(case, "vb", 1)
    alive = np.r_[:live, 40]
    got = case.run("refine_rows", systems, replace(steps, live=live)).solution
    assert (got[:, live:-1] == steps.start[:, live:-1]).all()
    fewer = replace(
        systems, other=case.V[:, alive], ridge=systems.ridge[:, alive], rhs=systems.rhs[:, alive]
    )
    theirs = replace(
        steps, start=steps.start[:, alive], bin_variances=steps.bin_variances[:, alive]
    )
    case.check(got[:, alive], case.run("refine_rows", fewer, theirs).solution)


@every_dtype
@either_bias
def test_misfit(kernels, dtype, biased):
    case = Case(kernels, dtype, 9, biased, [0, 5, 40_000, 3], 50_000)
    systems, steps = problem_of(case, "weighted", 0)
    right = stepped_densely(case, systems, replace(steps, bin_weights=None))[1].sum()
    assert float(case.run("misfit", systems, steps.start)) == pytest.approx(right, 1e-5)


@pytest.mark.parametrize("half_precision", [False, True])
def test_the_threads_change_no_bit(half_precision):
    from gnlr.backend.cpu.native import Native

    case = Case(None, np.float32, 32, True, [2500, 7, 0, 3000] * 150, 20_000)
    systems, steps = problem_of(case, "vb", 2)
    weighted_counts, bins = case.positive(600, 1), np.zeros((600, 1), np.int32)
    answers = []
    for backend in map(Native, (1, 2, 7)):
        solved = backend.refine_rows(systems, replace(steps, half_precision=half_precision))
        answers.append(
            [
                *solved,
                backend.misfit(systems, case.U),
                backend.moments(solved, weighted_counts, bins, 1),
            ]
        )
    for arrays in zip(*answers, strict=True):
        assert all((array == arrays[0]).all() for array in arrays)


def test_enough_steps_reach_what_cholesky_gives(kernels):
    case = Case(kernels, np.float64, 7, True)
    systems = RowSystems(case.pattern, case.V, case.positive(1, 8), True, case.values, rhs=case.U)
    stepped = case.run("refine_rows", systems, RowSteps(0 * case.U, 14))
    solved = case.run("solve_rows", systems)
    for got, expected in zip(stepped[:2], solved[:2], strict=True):
        case.check(got, kernels.to_host(expected), slack=100)


@every_dtype
def test_what_nothing_bears_on_stays_and_a_bad_row_spoils_no_other(kernels, dtype):
    case = Case(kernels, dtype, 9, False)
    case.V[:, 4], case.values[case.pattern.offsets[3]] = 0, np.nan
    systems = RowSystems(case.pattern, case.V, np.zeros((1, 1), dtype), values=case.values)
    solution, misfit = map(
        kernels.to_host, case.run("refine_rows", systems, RowSteps(case.U, 2))[:2]
    )
    sound = np.arange(len(COUNTS)) != 3
    assert np.isfinite(misfit).tolist() == sound.tolist()
    assert np.isfinite(solution[sound]).all()
    assert (solution[0] == case.U[0]).all()
    assert (solution[sound, 4] == case.U[sound, 4]).all()


@every_dtype
@pytest.mark.parametrize(
    ("rows", "width"), [(0, 3), (1, 1), (19, 8), (70, 33), (1100, 7), (130, 65), (9, 130)]
)
def test_moments(kernels, dtype, rows, width):
    case = Case(kernels, dtype, 1, False)
    x, neighbours = case.normal(2, rows, width)
    variance, misfit = case.positive(rows, width) ** 9, case.positive(rows)
    weighted_counts = case.positive(rows, 1) * (np.arange(rows)[:, None] % 5 != 1)
    bins = case.rng.integers(8, size=(rows, 1), dtype=np.int32)
    precision = case.positive(rows, 1) if width % 2 else None
    solved = RowSolutions(x, misfit, variance, neighbours)
    sums = kernels.to_host(case.run("moments", solved, weighted_counts, bins, 8, precision))
    if precision is not None:
        x, misfit = x * np.sqrt(np.float64(precision)), misfit * np.float64(precision[:, 0])

    seen, n = (
        weighted_counts[:, 0] > 0,
        np.float64(np.where(weighted_counts > 0, weighted_counts, 1)),
    )
    expected = np.hstack([n**0, np.log(n), neighbours / np.sqrt(n)])
    tolerance = 30 * np.finfo(dtype).eps
    picks = np.eye(width + 2, width, dtype=dtype), np.eye(width + 2, width, -2, dtype=dtype)
    for pick in picks:
        means = kernels.to_host(
            case.run("prior_means", weighted_counts, neighbours.copy(), pick, precision)
        )
        scaled = expected @ pick * (1 if precision is None else precision)
        np.testing.assert_allclose(means, scaled, rtol=tolerance, atol=tolerance)
    both, variance = np.hstack([expected, x])[seen], np.float64(variance)
    binned = [(weighted_counts * variance)[bins[:, 0] == b].sum(axis=0) for b in range(8)]
    scalars = np.log(variance[seen]).sum(), np.float64(misfit).sum()
    wanted = both.T @ both, np.array([*binned, variance[seen].sum(axis=0)]), np.array(scalars)
    for part, right in zip(Moments.of(np, sums, width), wanted, strict=True):
        np.testing.assert_allclose(part, right, rtol=0, atol=tolerance * np.abs(right).max())


@every_dtype
@pytest.mark.parametrize("rows", [1, 700])
def test_noise_scales(kernels, dtype, rows):
    rng, noise, prior = np.random.default_rng(0), 0.7, 6.0
    counts = rng.integers(0, 60, (rows, 1)).astype(dtype)
    variance, ridge = rng.random((rows, 5)).astype(dtype), rng.random((1, 5)).astype(dtype)
    misfit = (counts[:, 0] * rng.random(rows) * 2).astype(dtype)
    given = map(kernels.asarray, (misfit, variance, ridge, counts))
    level, precision, scale, sums = map(kernels.to_host, kernels.noise_scales(*given, noise, prior))
    left = np.maximum(counts[:, 0] - np.sum(1 - ridge * variance, axis=1), 0)
    posterior = scipy.stats.gamma((prior + left) / 2, scale=2 / (prior + misfit / noise))
    np.testing.assert_allclose(1 / level[:, 0], posterior.mean(), 1e-5)
    is_usual = abs(np.log(level)) < 0.3
    np.testing.assert_allclose(precision[is_usual], 1 / level[is_usual], 0.01)
    assert abs(np.log(precision)).max() <= 1
    np.testing.assert_allclose(scale**-2, precision, 1e-5)
    expected = Host().noise_scales(misfit, variance, ridge, counts, noise, prior)[3]
    np.testing.assert_allclose(sums, expected, 1e-3)
