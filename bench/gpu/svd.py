"""`gnlr.svd` on a card, beside `torch.svd_lowrank` and cupyx's `svds` at the same accuracy.

The error is the largest relative one of any value. Each peer has the quickest of its settings that
reaches 1e-4, which gnlr is given as its `tol`.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

import gnlr
from bench.harness import Row, arguments, fastest, read_split, report

_ERROR = 1e-4
_PASSES = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64


def main() -> None:
    import cupy
    import cupyx.scipy.sparse
    import torch

    warnings.filterwarnings("ignore", "Sparse")  # PyTorch says that its sparse tensors are new
    parser = arguments(__doc__, test=None, device="cuda", threads=None)
    parser.add_argument("--rank", type=int, default=32)
    options = parser.parse_args()
    split = read_split(options.ratings)
    ratings = scipy.sparse.csr_matrix((split.train.values, split.train[:2]), split.shape)
    parts = map(torch.as_tensor, (ratings.indptr, ratings.indices, ratings.data))
    sparse_tensor = torch.sparse_csr_tensor(*parts, ratings.shape).cuda()

    rng = cupy.random.default_rng(0)
    left, right = (rng.standard_normal((side, 500), np.float32) for side in (40_000, 5000))
    dense = left / cupy.arange(1, 501, dtype=np.float32) @ right.T
    matrices = {
        "dense, 40,000 × 5,000": (dense, torch.from_dlpack(dense)),
        "the ratings, sparse": (cupyx.scipy.sparse.csr_matrix(ratings), sparse_tensor),
    }
    rows = [{"matrix": name} | _race(*pair, options.rank) for name, pair in matrices.items()]
    report(options, "gpu-svd", {f"Milliseconds for {options.rank} singular values": rows})


def _race(matrix: Any, tensor: Any, rank: int) -> Row:
    import cupyx.scipy.sparse.linalg
    import torch

    def by_cupyx(given: Any, tol: float = 0) -> np.ndarray:
        return np.sort(cupyx.scipy.sparse.linalg.svds(given, rank, tol=tol)[1].get())[::-1]

    def by_torch(width: int, passes: int) -> np.ndarray:
        return torch.svd_lowrank(tensor, width, passes)[1][:rank].cpu().numpy()

    exact = by_cupyx(matrix.astype(np.float64))

    def error(values: Callable[[], np.ndarray]) -> float:
        return float(np.max(abs(values() / exact - 1)))

    def milliseconds(*series: list[Callable[[], np.ndarray]]) -> float:
        """Each series has settings from the quickest on, of which the first to be close counts."""
        firsts = (next((each for each in tried if error(each) < _ERROR), None) for tried in series)
        return 1e3 * min((fastest(each) for each in firsts if each), default=np.inf)

    def ours() -> np.ndarray:
        return gnlr.svd(matrix, rank, tol=_ERROR)[1].get()

    widths = rank + 10, 2 * rank, 4 * rank
    return {
        "gnlr's error": error(ours),
        "gnlr": milliseconds([ours]),
        "torch": milliseconds(*([partial(by_torch, q, n) for n in _PASSES] for q in widths)),
        "cupyx": milliseconds(*([partial(by_cupyx, matrix, tol)] for tol in (0, 1, 100))),
    }


if __name__ == "__main__":
    main()
