"""Every entrance that takes arrays. Each is called with a function that makes the caller's kind.

It returns the arrays that must be of that kind, and that must match what NumPy's arrays give.
"""

import numpy as np

import gnlr
from bench.tasks.scans import phantom, simulated
from gnlr.backend import namespace_of
from gnlr.operators import Fourier, Identity, Matrix, Operator, Pauli, Sampling
from gnlr.sklearn import NMF, PCA, LowRankImputer
from tests.problems import clicks, low_rank, sampled, sittings

RNG = np.random.default_rng(0)
FULL = np.float32(low_rank(16, 12, 2))
NOISY = FULL + np.float32(0.05 * RNG.normal(size=FULL.shape))
GAPPY = np.float32(sampled(NOISY, 0.8))
ROWS, COLS = np.int32(np.nonzero(~np.isnan(GAPPY)))
SENSING = np.float32(RNG.normal(size=(150, FULL.size)))
U, V = np.float32(RNG.normal(size=(16, 2))), np.float32(RNG.normal(size=(12, 2)))
SCAN = simulated(phantom(4, 12, 9), "lines", 2, 2, noise=0.1)
SHORT = {"tol": 0, "max_iter": 3}

ENTRANCES = {}
ON_THE_HOST = set()  # the names of those whose work does not stay on an unshared device


def entrance(function):
    ENTRANCES[function.__name__] = function
    return function


def on_the_host(function):
    ON_THE_HOST.add(function.__name__)
    return entrance(function)


def product(result):
    is_complex = "complex" in str(result.V.dtype)
    return result.U @ (namespace_of(result.V).conj(result.V) if is_complex else result.V).T


@entrance
def solve(made):
    operator = Matrix(made(SENSING), FULL.shape)
    seen = []
    result = gnlr.solve(operator, made(SENSING @ FULL.ravel()), 2, callback=seen.append, **SHORT)
    return [product(result), product(seen[0])]


@entrance
def solve_from_a_start(made):
    operator = Sampling(made(ROWS), made(COLS), FULL.shape)
    b = made(NOISY[ROWS, COLS])
    first = gnlr.solve(operator, b, 2, reg=0.1, init=(made(U), made(V)), **SHORT)
    return [product(gnlr.solve(operator, b, 2, reg=0.1, init=first, method="als", **SHORT))]


@entrance
def solve_for_a_spectrum(made):
    operator = Fourier(made(np.arange(0, FULL.size, dtype=np.int32)[ROWS * 12 + COLS]), FULL.shape)
    return [product(gnlr.solve(operator, operator.forward(made(NOISY)), 2, reg=0, **SHORT))]


@entrance
def solve_with_nothing_given(made):
    operator = Sampling(made(ROWS), made(COLS), FULL.shape)
    weights = made(np.float32(1 + ROWS % 2))
    return [product(gnlr.solve(operator, made(NOISY[ROWS, COLS]), weights=weights))]


@entrance
def solve_for_places(made):
    i, j = np.int32(np.triu_indices(len(U), 1))
    operator = gnlr.operators.Distances(made(i), made(j), len(U))
    return [product(gnlr.solve(operator, operator.forward_factors(made(U), made(U)), 2, **SHORT))]


@entrance
def own_operator_and_loss(made):
    sensing = made(SENSING)
    xp = namespace_of(sensing)

    class Sensing(Operator):
        def forward(self, matrix):
            assert type(matrix) is type(sensing)
            return sensing @ xp.reshape(matrix, (-1,))

        def adjoint(self, vector):
            assert type(vector) is type(sensing)
            return xp.reshape(vector @ sensing, self.shape)

    class Hyperbolic(gnlr.losses.Loss):
        def value(self, prediction, b):
            assert type(prediction) is type(b) is type(sensing)
            return xp.sqrt(1 + (prediction - b) ** 2)

        def gradient(self, prediction, b):
            return (prediction - b) / self.value(prediction, b)

    operator = Sensing(FULL.shape, len(SENSING))
    assert gnlr.operators.check_adjoint(operator, dtype=np.float32, like=sensing) < 1e-4
    b = made(SENSING @ FULL.ravel() / 100)
    return [product(gnlr.solve(operator, b, 2, reg=0, loss=Hyperbolic(), **SHORT))]


@entrance
def building_blocks(made):
    operator = Sampling(made(ROWS[::-1].copy()), made(COLS[::-1].copy()), FULL.shape)
    w = operator.forward_factors(made(U), made(V))
    some = operator[made(np.arange(0, 20, 2, dtype=np.int32))]
    return [
        w,
        *operator.adjoint_factors(w, made(U), made(V)),
        operator.T.solve_rows(w, made(U), 0.1),
        some.forward(made(FULL)),
        operator.adjoint(w),
        Identity(FULL.shape)[3:9].forward_factors(made(U), made(V)),
        Pauli(["XY", "ZZ", "IX"]).forward_factors(made(U[:4]), made(V[:4])),
        gnlr.losses.Huber(1.0).value(w, w * 3),
    ]


@entrance
def svd(made):
    return list(gnlr.svd(made(NOISY), 2))


@entrance
def robust_pca(made):
    parts = gnlr.robust_pca(made(GAPPY), 2, **SHORT)
    chosen = gnlr.robust_pca(made(NOISY), "auto", **SHORT)
    return [parts.low_rank, parts.sparse, product(parts.result), chosen.low_rank]


@entrance
def dynamic_mri(made):
    kspace, mask, coils = map(made, SCAN[1:])
    operator = gnlr.operators.Sense(mask, coils)
    pixels = made(np.complex64(np.ones((operator.shape[0], 1))))
    measured = operator.forward_factors(pixels, made(np.complex64(U[:4, :1])))
    scan = gnlr.dynamic_mri(kspace, mask)
    return [measured, scan.frames, scan.coils]


@entrance
def ratings(made):
    cells = gnlr.Observations(made(ROWS), made(COLS), made(GAPPY[ROWS, COLS]))
    rest, held_out = cells.split(0.2)
    model = gnlr.complete(rest, 2, **SHORT)
    rows, cols = made(ROWS[:5]), made(COLS[:5])
    figures = gnlr.evaluate(model, held_out, n=3, per_row=True)
    larger = model.fold_in(held_out)
    return [
        *(cells.rows, cells.values, cells.col_ids, model.row_ids),
        product(model.result),
        model.to_dense(),
        *model.predict(rows, cols, return_std=True),
        *(lists[0] for lists in model.recommend(rows, 2, exclude=cols[:1])),
        *model.recommend_for(cols[:2], 2, values=made(FULL[0, :2])),
        *(lists[0] for lists in model.similar_cols(cols[:1], 2)),
        *model.explain(rows[0], cols[0], 2),
        model.embeddings()[1].ids,
        figures["rows"]["ndcg"],
        larger.without(rows[:1]).to_dense(),
    ]


@entrance
def a_matrix_with_gaps(made):
    return [gnlr.complete(made(GAPPY), 8, **SHORT).to_dense()]


@entrance
def pca(made):
    answers = []
    for table, count in ((NOISY, "auto"), (GAPPY, 2)):
        fitted = PCA(count).fit(made(table))
        scores = fitted.transform(made(table))
        answers += [scores, fitted.inverse_transform(scores), fitted.score_samples(made(table))]
    return answers


@entrance
def nmf(made):
    answers = []
    for table in (abs(NOISY), abs(GAPPY)):
        fitted = NMF(2, **SHORT)
        answers.append(fitted.inverse_transform(fitted.fit_transform(made(table))))
    return answers


@on_the_host
def events(made):
    rows, cols = np.int32(np.nonzero(clicks(24, 18, 2)))
    method = gnlr.solvers.IALS(rank=2, reg=0.5, unseen_weight=0.3, popularity=0.1, neighbours=1)
    model = gnlr.complete(gnlr.Observations(made(rows), made(cols)), method=method, **SHORT)
    return [model.to_dense(), model.recommend(made(rows[:1]), 3)[1][0]]


@on_the_host
def times(made):
    rows, cols, values, moments = (np.asarray(x)[:600] for x in sittings().values())
    rows, cols, moments = (made(np.int32(each)) for each in (rows, cols, moments))
    cells = gnlr.Observations(rows, cols, made(np.float32(values)), times=moments)
    return [gnlr.complete(cells, 2, **SHORT).predict(rows, cols, times=moments)]


@on_the_host
def tomography(made):
    state = gnlr.tomography(["X", "Y", "Z"], made(np.float32([0.6, 0, 0.8])), 1)
    assert abs(state.fidelity(made(np.float32([3, 1]))) - 1) < 1e-4
    return [state.density_matrix()]


@on_the_host
def imputer(made):
    fitted = LowRankImputer(2).fit(made(GAPPY[:, :5]))
    return [fitted.transform(made(GAPPY[:, :5])), *fitted.sample(made(GAPPY[:, :5]), 1)]


def check(name, made, to_host, is_like):
    """`is_like` says whether an answer is of the caller's library and on the caller's device."""
    answers = ENTRANCES[name](made)
    expected = ENTRANCES[name](np.array)
    for number, (answer, right) in enumerate(zip(answers, expected, strict=True)):
        assert is_like(answer), (number, type(answer))
        atol = 2e-3 * abs(right).max()
        np.testing.assert_allclose(to_host(answer), right, atol=atol, err_msg=str(number))
