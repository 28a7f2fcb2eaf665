"""`dynamic_mri` with no settings, beside BART and SigPy, each tuned on the truth.

Coils, masks and noise are simulated. The frames are a synthetic phantom, or those of a folder.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import gnlr
from bench.harness import Row, arguments, fastest, placement, report, timed
from bench.rivals.mri import CONTENDERS, Contender
from bench.tasks.scans import Simulated, phantom, simulated
from gnlr.backend import on_host, select_backend

# The file, the kind of mask, its level, and the number of coils.
_SCANS = (
    ("cine", "lines", 8, 4),
    ("cine", "spokes", 8, 1),
    ("brain", "lines", 8, 4),
    ("pincat", "spokes", 8, 1),
    ("rat", "lines", 4, 4),
)
_PENALTIES = 1e-4, 3e-4, 1e-3
_CONVERGED = 0.01  # the share of the error that twice the iterations may still gain


def main() -> None:
    parser = arguments(__doc__, ratings=False)
    parser.add_argument("--scans", type=Path, help="has NAME.npz files, with an array of frames")
    parser.add_argument("--only", nargs="*", help="the names of some of those")
    parser.add_argument(
        "--phantom", type=int, nargs=3, default=[30, 256, 8], help="frames, side, coils"
    )
    parser.add_argument("--peers", nargs="*", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--iterations", type=int, nargs=2, default=[100, 1600], help="first, most")
    options = parser.parse_args()
    rows = []
    for name, scan in _scans(options):
        row = {"scan": name} | _ours(scan, placement(options))
        for peer in options.peers:
            row[peer], row[f"{peer}, s"] = _tuned(CONTENDERS[peer], scan, *options.iterations)
        rows.append(row)
    report(options, "mri", {"Relative errors, and seconds": rows})


def _scans(options: argparse.Namespace) -> Iterator[tuple[str, Simulated]]:
    if options.scans is None:
        frames, side, coils = options.phantom
        yield "phantom", simulated(phantom(frames, side, side), "lines", min(side // 8, 8), coils)
        return
    for name, kind, level, coils in _SCANS:
        if name in (options.only or [name]):
            magnitudes = np.load(options.scans / f"{name}.npz")["frames"].astype(float)
            yield f"{name}, {kind}", simulated(magnitudes, kind, level, coils)


def _ours(scan: Simulated, where: Row) -> Row:
    """The scan lies on the device already."""
    backend = select_backend(where["device"])
    kspace = backend.asarray(scan.kspace)

    def frames(coils: np.ndarray | None) -> np.ndarray:
        found = gnlr.dynamic_mri(kspace, coils=coils, **where).frames
        backend.synchronize()
        return found

    given, estimated = (on_host(frames(coils)) for coils in (scan.coils, None))
    return {
        "gnlr": scan.error(given),
        "gnlr, s": fastest(lambda: frames(scan.coils), 2),
        "with coils estimated, times": scan.error_in_magnitude(estimated)
        / scan.error_in_magnitude(given),
        "interpolation": scan.error(scan.interpolated()) if scan.mask[0].size <= 1 << 14 else None,
    }


def _tuned(
    contender: Contender, scan: Simulated, iterations: int, most: int
) -> tuple[float, float]:
    """The penalty is chosen at the first count of iterations, which then doubles while it gains."""

    def run(penalty: float) -> tuple[float, float, float]:
        frames, seconds = timed(lambda: contender(scan, penalty, iterations))
        return scan.error(frames), seconds, penalty

    best = min(map(run, _PENALTIES))
    while 2 * iterations <= most:
        iterations *= 2
        longer = run(best[2])
        if longer[0] > (1 - _CONVERGED) * best[0]:
            break
        best = longer
    return best[:2]


if __name__ == "__main__":
    main()
