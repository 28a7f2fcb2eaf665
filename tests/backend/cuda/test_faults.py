"""A GPU that is missing, broken, full or out of a forked worker's reach."""

import contextlib
import multiprocessing
import subprocess
import sys
import types
import warnings

import numpy as np
import pytest
import scipy.sparse

import gnlr
from gnlr.backend import select
from gnlr.backend.cuda import program
from gnlr.backend.cuda.probe import cuda_backend, probe
from tests.backend.cuda.stand_in import forget_gpu, gpu
from tests.backend.cuda.stand_in_array import ledger
from tests.backend.cuda.test_device import DATA, QUICKLY
from tests.problems import low_rank


def test_the_limit_of_cupys_pool_is_kept(stand_in):
    vars(gpu).update(limit=60_000_000, used=10_000_000)
    assert cuda_backend().free_bytes() == 50_000_000
    with pytest.raises(gnlr.DeviceError, match=r"0\.05 GB is"):
        gnlr.complete(scipy.sparse.eye_array(500_000), device="cuda")


class CUSOLVERError(RuntimeError):
    def __init__(self, status):
        self.status = status


def test_a_failure_of_cusolver_is_a_divergence_or_else_is_named(stand_in, monkeypatch):
    eigh, linalg, matrix = (
        cuda_backend().xp.linalg.eigh,
        cuda_backend().xp.linalg,
        low_rank(90, 80, 80),
    )
    assert probe().trouble is None

    def strict(matrix):
        assert np.isfinite(matrix.get()).all()
        if (status := statuses.pop(0)) is not None:
            raise CUSOLVERError(status)
        return eigh(matrix)

    monkeypatch.setattr(linalg, "eigh", strict)
    statuses = [None, 7]
    with pytest.warns(UserWarning, match="diverged"):
        gnlr.svd(matrix, 2)
    statuses = [2]
    with pytest.raises(gnlr.DeviceError, match="cuSOLVER failed"):
        gnlr.svd(matrix, 2)
    statuses, matrix[0, 0] = [None], np.nan
    with pytest.raises(gnlr.InputError, match="finite"):
        gnlr.svd(matrix, 2)


def test_a_fit_that_will_not_fit_is_refused_with_both_figures(stand_in):
    gpu.free_bytes = 50_000_000
    with pytest.raises(gnlr.DeviceError, match=r"about \d\.\d\d GB of GPU memory, and 0\.05 GB is"):
        gnlr.complete(scipy.sparse.eye_array(500_000), device="cuda")
    assert max(ledger.take().uploads) < 500_000


def no_package(patch):
    patch.setitem(sys.modules, "cupy", None)


def an_empty_folder(patch):
    patch.setitem(sys.modules, "cupy", types.ModuleType("cupy"))


def an_old_card(patch):
    patch.setattr(gpu, "card", (7, 0))
    patch.setattr(program, "source", pytest.fail)  # nothing may be compiled


def an_old_card_without_libraries(patch):
    vars(gpu).update(card=(6, 1), cuda=12_090)
    no_libraries(patch)


def no_driver(patch):
    patch.setattr(gpu, "count", 0)


def no_libraries(patch):
    patch.delattr(sys.modules["cupy_backends.cuda.libs"], "cusolver")


def wrong_results(patch):
    source = program.source().replace("s < end; ++s", "s < end - 1; ++s")
    patch.setattr(program, "source", lambda: source)


@pytest.mark.parametrize(
    ("fault", "cause", "gpu_present"),
    [
        (no_package, r"CuPy is not installed.*\[cuda13\]", False),
        (an_empty_folder, "CuPy is broken", False),
        (an_old_card, r"capability 7\.0.*uninstall cupy-cuda13x.*\[cuda12\][^[]*$", True),
        (an_old_card_without_libraries, r"libraries are missing[^[]*\[cuda12\][^[]*$", True),
        (no_driver, "NVIDIA driver", False),
        (no_libraries, r"libraries are missing.*\[cuda13\]", True),
        (wrong_results, "sparse_product.* gave wrong results", True),
    ],
)
def test_an_unusable_gpu_is_explained(stand_in, command, fault, cause, gpu_present):
    with pytest.MonkeyPatch.context() as patch:
        fault(patch)
        forget_gpu()
        with pytest.raises(gnlr.DeviceError, match=cause):
            gnlr.complete(DATA, 2, device="cuda")
        with pytest.warns(UserWarning, match=cause) if gpu_present else contextlib.nullcontext():
            assert gnlr.complete(DATA, 2).result.backend == "native"
        assert command("doctor")[0] == gpu_present
        assert command("doctor", "--device", "cuda")[0] == 1
        assert command("doctor", "--device", "cpu")[0] == 0


def test_a_missing_card_is_refused_before_a_large_file_is_read(stand_in, monkeypatch, tmp_path):
    (tmp_path / "r.csv").write_text("this would be refused too, if it were read" * 9)
    monkeypatch.setattr(select, "_LEAST_WORK_TO_WARM_UP", 1)
    gpu.count = 0
    forget_gpu()
    with pytest.raises(gnlr.DeviceError, match="NVIDIA driver"):
        gnlr.complete(tmp_path / "r.csv", device="cuda")


@pytest.mark.parametrize("package", ["cupy", "nvtx", "mpi4py", "pandas", "sklearn", "matplotlib"])
@pytest.mark.parametrize("source", [None, "raise OSError('half gone')"], ids=["empty", "raises"])
def test_no_broken_extra_stops_a_default_fit(tmp_path, package, source):
    script = (
        f"import sys, types; sys.path.insert(0, {str(tmp_path)!r})\n"
        # A real empty folder would lose to the installed package.
        f"if {source is None}: sys.modules[{package!r}] = types.ModuleType({package!r})\n"
        "import gnlr; print(gnlr.complete([[1, 2], [2, 4]], 1).predict(0, 1).round())"
    )
    (tmp_path / f"{package}.py").write_text(source or "")
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "2.0\n"


def test_a_broken_nvtx_costs_only_the_names(stand_in, monkeypatch):
    monkeypatch.setitem(sys.modules, "nvtx", types.ModuleType("nvtx"))
    forget_gpu()
    assert gnlr.complete(DATA, 2, **QUICKLY).result.backend == "cuda"


def fitted_on():
    with warnings.catch_warnings(record=True, action="always") as caught:
        return gnlr.complete(DATA, 2, **QUICKLY).result.backend, [str(w.message) for w in caught]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_leaves_its_parents_gpu_alone(stand_in):
    assert fitted_on() == ("cuda", [])
    with multiprocessing.get_context("fork").Pool(1) as pool:
        backend, (warning,) = pool.apply_async(fitted_on).get(60)
    assert (backend, "forked" in warning, "'spawn'" in warning) == ("native", True, True)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_serves_its_parents_model_on_the_cpu(stand_in):
    model, context = gnlr.complete(DATA, 2, **QUICKLY), multiprocessing.get_context("fork")
    answers = context.SimpleQueue()

    def serve():
        gpu.current = None  # with which any use of a card fails
        answers.put((model.predict(1, 2), model.recommend(1)[0].tolist()))

    (worker := context.Process(target=serve)).start()
    worker.join(60)
    assert worker.exitcode == 0
    assert answers.get() == (pytest.approx(model.predict(1, 2)), model.recommend(1)[0].tolist())
