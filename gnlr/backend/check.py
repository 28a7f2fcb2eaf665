"""A quick comparison of each of a backend's kernels with the reference."""

from dataclasses import replace
from typing import Any

import numpy as np

from gnlr.backend.arrays import DType, Pattern, Sparse
from gnlr.backend.base import Backend
from gnlr.backend.cpu.host import Host
from gnlr.backend.kernels import HuberShape
from gnlr.backend.rows import Centred, RowSolutions, RowSteps, RowSystems

_TOLERANCE = 1000  # rounding errors
_QUICK = "sparse_product", "refine_rows, in half precision", "moments", "noise_scales", "gram"


def self_check(
    backend: Backend, dtype: DType = np.float32, quick: bool = False
) -> dict[str, float]:
    """Each kernel's largest error, in units of rounding in its largest result.

    If it is `quick`, only of kernels that a default fit would have to compile anyway.
    """
    rng = np.random.default_rng(0)
    columns = 2100 if backend.is_device else 1100  # a GPU cuts so long a row, and a CPU samples it
    observed = rng.random((5, columns)) < np.array([[0], [0.002], [0.03], [1], [0.1]])
    offsets = np.cumulative_sum(observed.sum(axis=1), include_initial=True, dtype=np.int64)
    pattern = Pattern(offsets, np.nonzero(observed)[1].astype(np.int32), (5, columns))
    U, V = np.split(rng.standard_normal((columns + 5, 7)).astype(dtype), [5])
    values, weights = rng.random((2, pattern.size)).astype(dtype)
    strings = Pattern(
        np.arange(129, dtype=np.int64) // 40 * 2, np.array([5, 99] * 3, np.int32), (128, 128)
    )
    systems = RowSystems(
        pattern,
        V,
        ridge=1 + U**2,
        biased=True,
        values=values,
        weights=weights,
        rhs=U,
        shift=0.5,
        scale=2.0,
        other_weights=1 + V[:, :1] ** 2,
    )
    exact = replace(systems, other_variance=V**2)
    wide = (rng.integers(-99, 99, (columns, 33)) / 256).astype(dtype)  # which 16 bits hold exactly
    half_precision = RowSystems(pattern, wide, 1 + wide[:1] ** 2, True, values)
    bins = np.arange(5, dtype=np.int32)[:, None] % 3
    links = Pattern(np.array([0, 1, 4]), np.array([2, 3, 4, 3], np.int32), (2, 5))
    calls = {
        "group_by": (pattern.indices, columns, values),
        "group_sums": (pattern.indices, values, columns),
        "sampled_product": (pattern, U, V, True, values),
        "sampled_line": (pattern, U, V, U**2, V**2, True),
        "sparse_product": (pattern, values, V, True),
        "centred_product": (pattern, Centred(values, weights, U[:, :1], V[:, :1], 2.0), V),
        "solve_rows": (exact,),
        "solve_rows, for gn": (replace(exact, values=None),),  # a GPU gives these to cuSOLVER
        "solve_rows, not negative": (replace(systems, start=U**2, sweeps=2),),
        "descend_shared": (V.T @ V, V[:40], V[40:80] ** 2, 2),
        "refine_rows": (systems, RowSteps(U, 2, U[:, :3] ** 2, V[:3] ** 2, posterior=True)),
        "refine_rows, in half precision": (
            half_precision,
            RowSteps(wide[:5], 2, posterior=True, half_precision=True),
        ),
        "moments": (
            RowSolutions(U, U[:, 0], 1 + U**2, U**2),
            1 + U[:, :1] ** 2,
            bins,
            3,
            2 + U[:, 1:2] ** 2,
        ),
        "prior_means": (1 + U[:, :1] ** 2, U, V[:9], U[:, 1:2]),
        "noise_scales": (9 * U[:, 0] ** 2, U**2, V[:1] ** 2, 9 + U[:, :1], 0.7, 4.0),
        "inner_products": ([values, weights], weights),
        "hadamard_update": (values, values**2, weights, 0.5),
        "multiplier_update": (values, weights, values**2, weights, HuberShape(True, 0.3), 2.0, 3.0),
        "walsh_sampled": (strings, V[:128], V[128:256]),
        "walsh_product": (strings, values[: strings.size], V[:128]),
        "best_columns": (U[:3] @ V.T, pattern, np.array([-1, 1, 2], np.int64), 3),
        "projected_out": (V.T.copy(), V[:, :5] ** 2),
        "dense_product": (Sparse(links), Sparse(pattern, values.astype(np.float32))),
        "cholesky": (V.T @ V,),
        "fft": (U, (0, 1)),
        "gram": (V, V),
    }
    errors = {}
    for kernel in _QUICK if quick else calls:
        got, expected = (_run(each, kernel, calls[kernel]) for each in (backend, Host()))
        worst = np.max(
            [abs(a - b).max() / abs(b).max() for a, b in zip(got, expected, strict=True)]
        )
        errors[kernel] = float(
            worst / np.finfo(np.float32 if kernel == "dense_product" else dtype).eps
        )
    return errors


def failures(errors: dict[str, float]) -> list[str]:
    return [kernel for kernel, error in errors.items() if not error <= _TOLERANCE]


def _run(backend: Backend, kernel: str, arguments: tuple[Any, ...]) -> list[np.ndarray]:
    def host_arrays(output: Any) -> list[np.ndarray]:
        if isinstance(output, tuple | list):
            return [array for part in output for array in host_arrays(part)]
        return [] if output is None else [backend.to_host(output)]

    return host_arrays(
        getattr(backend, kernel.partition(",")[0])(*(placed(backend, given) for given in arguments))
    )


def placed(backend: Backend, given: Any) -> Any:
    """A kernel's argument, with a copy on the backend of every array in it."""
    if isinstance(given, Pattern):
        return backend.place(given)
    if isinstance(given, RowSystems | RowSteps):
        return type(given)(*(placed(backend, field) for field in vars(given).values()))
    if isinstance(given, Centred | RowSolutions | Sparse):
        return type(given)(*(placed(backend, field) for field in given))
    if isinstance(given, list):
        return [placed(backend, part) for part in given]
    if isinstance(given, np.ndarray):
        return backend.asarray(given.copy())
    return given
