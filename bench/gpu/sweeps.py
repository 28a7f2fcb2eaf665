"""A sweep of the default fit on a card, and each of its kernels, by the card's own events."""

import numpy as np

import gnlr
from bench.gpu.timeline import Timeline
from bench.harness import Row, arguments, read_split, report

_SWEEPS = 8


def main() -> None:
    parser = arguments(__doc__, test=None, device="cuda", threads=None)
    parser.add_argument("--ranks", type=int, nargs="+", default=[32, 128, 256])
    options = parser.parse_args()
    data = gnlr.Observations(*read_split(options.ratings).train)
    timeline = Timeline()
    rows = [_sweep(data, rank, timeline) for rank in options.ranks]
    report(options, "gpu-sweeps", {f"Milliseconds in a sweep of {len(data):,} cells": rows})


def _sweep(data: gnlr.Observations, rank: int, timeline: Timeline) -> Row:
    """The whole is timed with no events, which cost the host some time of their own."""

    def fit(device: str | Timeline, sweeps: int) -> np.ndarray:
        model = gnlr.complete(data, rank, device=device, tol=0, max_iter=sweeps)
        return model.result.history.seconds

    def totals(sweeps: int) -> dict[str, float]:
        fit(timeline, sweeps)
        return {name: sum(each) for name, each in timeline.take("iteration").items()}

    totals(2)  # which compiles
    # The difference of two fits leaves out the first two sweeps, which do more.
    early, late = totals(2), totals(2 + _SWEEPS)
    kernels = {name: (late[name] - early.get(name, 0)) / _SWEEPS for name in late}
    whole = 1e3 * float(np.median(fit("cuda", 2 + _SWEEPS)[2:]))
    longest_first = dict(sorted(kernels.items(), key=lambda pair: -pair[1]))
    return {"rank": rank, "whole": whole, "all else": whole - sum(kernels.values())} | longest_first


if __name__ == "__main__":
    main()
