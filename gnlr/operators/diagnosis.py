"""Whether a user's adjoint will do for a fit and, if not, what the slip may be."""

from collections.abc import Callable

import numpy as np

from gnlr.backend import HOST, Array
from gnlr.errors import InputError
from gnlr.operators.user_maps import DenseMap, PairMap

_MISMATCH = 1e-3  # of two inner products, as a share of their usual size
_TRIALS = 12  # each way, which gives the square of it in pairs
_NEAR = 0.99  # a correlation between the adjoint and the true one
_UNRELATED = 0.4  # a correlation below which they have nothing in common


def adjoint_fault(name: str, map: DenseMap, symmetric: bool, penalised: bool) -> str | None:
    """Refuses an adjoint that is no use. For one that is only rough, gives what to say if the fit
    is poor. A right one costs one product each way.
    """
    backend = map.backend
    rng = np.random.default_rng(0)

    def random(shape: tuple[int, ...], is_complex: bool) -> np.ndarray:
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    def on_host(product: Callable[[Array], Array], operand: np.ndarray) -> np.ndarray:
        found = backend.to_host(product(backend.in_precision(backend.asarray(operand), map.dtype)))
        return found.astype(np.result_type(found, np.float64))

    def trial() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        X = random(map.shape, map.is_complex)
        if symmetric:
            X = (X + X.conj().T) / 2**0.5
        measured = on_host(map.measure, X)
        w = random(measured.shape, np.iscomplexobj(measured))
        return X, measured, w, on_host(map.adjoint_matrix, w)

    X, measured, w, pulled = first = trial()
    if not np.isfinite(pulled).all():
        raise InputError(f"{name}.adjoint gives values that are not finite")
    size = max(abs(measured).max(), abs(pulled).max()) or 1.0  # so that no square overflows
    mismatch = np.vdot(w, measured / size).real - np.vdot(pulled / size, X).real
    if abs(mismatch) <= _MISMATCH * np.linalg.norm(measured / size):
        return None

    needed = 3 * _TRIALS * (X.nbytes + w.nbytes)
    HOST.require_memory(needed, f"finding what is wrong with {name}.adjoint", "check it by hand")
    trials = first, *(trial() for _ in range(_TRIALS - 1))
    Xs, images, ws, pulls = (np.array(each) for each in zip(*trials, strict=True))
    true = (ws.conj() @ images.T).real / size

    def products(mend: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        mended = np.array([mend(each).ravel() for each in pulls])
        return (mended.conj() @ Xs.reshape(_TRIALS, -1).T).real / size

    found = products(lambda Z: Z)
    agreement = abs(_cosine(true, found))
    if agreement > _NEAR:  # an exact line search undoes any scale
        scale = np.vdot(true, found) / np.vdot(true, true)
        if scale < 0:
            return f"{name}.adjoint has the wrong sign"
        if penalised and abs(scale - 1) > 1 - _NEAR:
            return f"{name}.adjoint is {scale:.3g} times the true one, which changes reg"
        return None
    slips: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "it is transposed, or reshapes with order='F' where forward has 'C'": lambda Z: Z.T.reshape(
            Z.shape
        ),
        "it reshapes with order='C' where forward has 'F'": lambda Z: Z.reshape(Z.shape[::-1]).T,
        "its result should be conjugated": np.conj,
        "it should be the conjugate transpose of what it is": lambda Z: Z.conj().T.reshape(Z.shape),
    }
    likely = [slip for slip, mend in slips.items() if _cosine(true, products(mend)) > _NEAR]
    if np.iscomplexobj(ws) or map.is_complex:
        bare = np.array([on_host(map.adjoint_matrix, each.conj()).conj().ravel() for each in ws])
        if _cosine(true, (bare.conj() @ Xs.reshape(_TRIALS, -1).T).real) > _NEAR:
            likely.insert(0, "it transposes without conjugating")
    likely.append("a term may be missing, or repeated entries may overwrite where they should add")
    fault = f"{name}.adjoint is not the adjoint of its forward: {likely[0]}"
    # A pseudo-inverse is unlike the adjoint, yet it too leads back towards the matrix.
    share = min(measured.size / X.size, 1) ** 0.5
    if agreement < _UNRELATED and _cosine(X, on_host(map.adjoint_matrix, measured)) < share / 2:
        raise InputError(f"{fault}; gnlr.operators.check_adjoint tests it")
    return fault


def require_adjoint_pair(name: str, map: PairMap) -> None:
    """Refuse an `adjoint_factors` of which either half is not the gradient that it should be."""
    backend = map.backend
    rng = np.random.default_rng(0)

    def random(shape: tuple[int, ...], is_complex: bool) -> Array:
        real, imaginary = rng.standard_normal((2, *shape))
        numbers = backend.asarray(real + 1j * imaginary if is_complex else real)
        return backend.in_precision(numbers, map.dtype)

    factors = [random((side, 2), map.is_complex) for side in map.shape]
    measured = map.apply(*factors)
    w = random(measured.shape, backend.is_complex(measured))
    measured, w_on_host = (backend.to_host(x) + np.complex128() for x in (measured, w))
    size = abs(measured).max() or 1.0  # so that no square overflows
    expected = np.vdot(w_on_host, measured / size).real
    halves = zip(("first", "second"), factors, map.adjoint_factors(w, *factors), strict=True)
    for which, factor, gradient in halves:
        found = np.vdot(backend.to_host(gradient / size), backend.to_host(factor)).real
        if not abs(found - expected) <= _MISMATCH * np.linalg.norm(measured / size):
            raise InputError(
                f"the {which} array of {name}.adjoint_factors is not the adjoint of its "
                "forward_factors; they must be A*(w) V and A*(w)ᴴ U"
            )


def _cosine(a: np.ndarray, b: np.ndarray) -> float:
    a, b = (each / (abs(each).max() or 1.0) for each in (a, b))
    return float(np.vdot(a, b).real / (np.linalg.norm(a) * np.linalg.norm(b) or 1.0))
