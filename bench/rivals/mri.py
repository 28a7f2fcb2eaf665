"""BART and SigPy on a simulated scan. Each contender takes a penalty and a number of iterations."""

import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bench.tasks.scans import Simulated

Contender = Callable[[Simulated, float, int], np.ndarray]

_TIME = 10  # the dimension that BART keeps frames in
_SIGPY_STEP = 0.003  # times the penalty, the primal step


def bart(*words: str, **arrays: np.ndarray) -> np.ndarray:
    """Run a command on these files, in their order. Their axes are BART's, last first."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for stem, array in arrays.items():
            sizes = " ".join(map(str, array.shape[::-1]))
            (folder / f"{stem}.hdr").write_text(f"# Dimensions\n{sizes}\n")
            np.complex64(array).tofile(folder / f"{stem}.cfl")
        subprocess.run(
            ["bart", *words, *arrays, "out"], cwd=folder, check=True, capture_output=True
        )
        return np.fromfile(folder / "out.cfl", np.complex64)


def _pics(scan: Simulated, iterations: int, flags: str) -> np.ndarray:
    frames, coils, *image = scan.kspace.shape
    kspace = scan.kspace.reshape(frames, *[1] * (_TIME - 4), coils, 1, *image)
    words = "pics", "-w", "1", "-i", str(iterations), *flags.split()
    return bart(*words, kspace=kspace, coils=scan.coils[:, None]).reshape(frames, *image)


def bart_total_variation(scan: Simulated, penalty: float, iterations: int) -> np.ndarray:
    """In time, and a third as much in space, by ADMM."""
    flags = f"-u {30 * penalty} -C 5 -R T:{1 << _TIME}:0:{penalty} -R T:3:0:{penalty / 3}"
    return _pics(scan, iterations, flags)


def bart_locally_low_rank(scan: Simulated, penalty: float, iterations: int) -> np.ndarray:
    return _pics(scan, iterations, f"-e -b 8 -R L:3:3:{penalty}")


def sigpy_total_variation(scan: Simulated, penalty: float, iterations: int) -> np.ndarray:
    """The same penalty as BART's, by SigPy's primal-dual method."""
    import sigpy

    shape = len(scan.frames), 1, *scan.frames.shape[1:]
    by_coil = sigpy.linop.Multiply(shape, scan.coils)
    transform = sigpy.linop.FFT(by_coil.oshape, axes=(-2, -1))
    sampling = sigpy.linop.Multiply(transform.oshape, np.float32(scan.mask[:, None]))
    in_time = sigpy.linop.FiniteDifference(shape, axes=[0])
    in_space = np.float32(1 / 3) * sigpy.linop.FiniteDifference(shape, axes=[2, 3])
    differences = sigpy.linop.Vstack([in_time, in_space], axis=0)
    return sigpy.app.LinearLeastSquares(
        sampling * transform * by_coil,
        scan.kspace,
        proxg=sigpy.prox.L1Reg(differences.oshape, penalty),
        G=differences,
        solver="PrimalDualHybridGradient",
        tau=_SIGPY_STEP / penalty,
        sigma=penalty / (6 * _SIGPY_STEP),
        max_iter=iterations,
        show_pbar=False,
    ).run()[:, 0]


CONTENDERS: dict[str, Contender] = {
    "BART, total variation": bart_total_variation,
    "BART, locally low rank": bart_locally_low_rank,
    "SigPy, total variation": sigpy_total_variation,
}
