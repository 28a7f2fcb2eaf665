"""Arrays of the real PyTorch and JAX. test_foreign.py runs these in a process of their own, since
JAX would warn of every later fork."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import torch
from jax.experimental import sparse

import gnlr
from gnlr.backend import foreign, takes_any_array
from gnlr.sklearn import LowRankImputer
from tests.backend.entrances import ENTRANCES, check
from tests.problems import low_rank, sampled

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CSR|invariant)")
FULL = np.float32(np.round(8 * low_rank(30, 20, 2)) / 8)  # which bfloat16 holds exactly
GAPPY = np.float32(sampled(FULL, 0.6))
FORMS = {
    "torch": torch.tensor,
    "torch, with a gradient": lambda x: torch.nn.Parameter(torch.tensor(x)) * 1,
    "torch, bfloat16": lambda x: torch.tensor(x).bfloat16(),
    "torch, transposed": lambda x: torch.tensor(x.T.copy()).t(),
    "jax": jnp.asarray,
    "jax, bfloat16": lambda x: jnp.asarray(x, jnp.bfloat16),
}
adopted = takes_any_array(lambda given: given)


@pytest.mark.parametrize("name", ENTRANCES)
@pytest.mark.parametrize("is_shared", [True, False], ids=["shared", "by the array API"])
@pytest.mark.parametrize(
    ("made", "kind"), [(torch.tensor, torch.Tensor), (jnp.asarray, jax.Array)], ids=["torch", "jax"]
)
def test_every_entrance_answers_in_kind(made, kind, is_shared, name, monkeypatch):
    if not is_shared:
        monkeypatch.setattr(foreign, "_HOST", ())
    check(name, made, np.asarray, lambda array: isinstance(array, kind))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_is_taken(form):
    def answers(made):
        model, (rows, cols) = gnlr.complete(made(GAPPY), 2), np.float32(np.nonzero(FULL > 0))
        cells = gnlr.Observations(made(rows), made(cols), made(FULL[FULL > 0]))
        operator = gnlr.operators.Matrix(made(FULL), (4, 5))
        start = made(FULL[:4, :1] + 1), made(FULL[:5, 1:2] + 1)
        return [
            model.predict(made(rows), made(cols)),
            model.recommend(made(rows[:1]), among=made(cols))[1][0],
            gnlr.evaluate(model, cells)["rmse"],
            gnlr.svd(made(FULL), 2)[1],
            gnlr.robust_pca(made(FULL), 2, tol=0, max_iter=3).low_rank,
            gnlr.solve(operator, made(FULL[:, 0]), 1, init=start, tol=0, max_iter=2).U,
            LowRankImputer(2).fit_transform(made(GAPPY[:, :5])),
        ]

    for got, expected in zip(answers(form), answers(np.array), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    "form",
    [
        lambda x: torch.tensor(x).to_sparse(),
        lambda x: torch.tensor(x, requires_grad=True).bfloat16().to_sparse_csr(),
        lambda x: sparse.BCOO.fromdense(x, nse=x.size),
        sparse.BCSR.fromdense,
    ],
)
def test_a_sparse_tensor_has_its_stored_cells(form):
    given = np.nan_to_num(GAPPY)
    found, expected = adopted(form(given)), scipy.sparse.coo_array(given)
    assert (found.nnz, (found != expected).nnz) == (expected.nnz, 0)


def test_nothing_is_copied_on_the_way_in_or_out():
    tensor, array = torch.tensor(FULL), jnp.asarray(FULL)
    assert adopted(tensor).ctypes.data == tensor.data_ptr()
    assert adopted(array).ctypes.data == array.unsafe_buffer_pointer()
    assert foreign.library_of(tensor).restore(FULL).data_ptr() == FULL.ctypes.data
    assert adopted(torch.tensor([1j]).conj()).tolist() == [-1j]


@pytest.mark.parametrize(
    "call",
    [
        lambda: gnlr.svd(torch.empty(3, 3, device="meta"), 1),
        lambda: gnlr.svd(torch.ones(2, 2, 2).to_sparse(), 1),
        lambda: gnlr.svd(torch.ones(2, 2).to_sparse(1), 1),
        lambda: jax.jit(lambda x: gnlr.svd(x, 1))(FULL),
    ],
)
def test_what_has_no_plain_numbers_is_refused(call):
    with pytest.raises(gnlr.InputError, match=r"must (hold plain|be a matrix of) numbers"):
        call()


def test_a_tensor_on_the_card_stays_there(stand_in):
    class OnCard(torch.Tensor):
        on_the_host = GAPPY

        def __dlpack_device__(self):
            return 2, 0

    assert isinstance(adopted(torch.zeros(1).as_subclass(OnCard)), stand_in.ndarray)
