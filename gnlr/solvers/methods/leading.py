"""The leading singular triplets, by whichever of two methods suits the matrix.

A dense matrix starts with the paper's method, whose wide products cost little more than narrow
ones, and leaves it if it proves slow. Any other starts with Lanczos, until that gives up.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gnlr.backend import Array, Backend, DType
from gnlr.operators.maps import Products
from gnlr.solvers.loop import State
from gnlr.solvers.methods import lanczos, truncated_svd
from gnlr.solvers.methods.lanczos import LanczosState
from gnlr.solvers.methods.truncated_svd import SVDState
from gnlr.solvers.parts.starts import normal_numbers
from gnlr.solvers.parts.subspace import Triplets
from gnlr.solvers.problem import Factors

_TRIAL_STEPS, _SLOW_STEPS = 5, 20  # of the paper's method: those that show its rate, and those left
_TIE = 1e-6  # between the sizes of two entries


@dataclass
class Leading:
    backend: Backend
    matrix: Products
    shape: tuple[int, int]
    dtype: DType
    is_dense: bool
    rank: int
    tol: float
    rng: np.random.Generator
    steps: int = 0
    has_switched: bool = False

    def begin(self, known: np.ndarray | None) -> State:
        """`known` has guesses at some right vectors."""
        if known is None and not self.is_dense and self._suits_lanczos:
            return self._by_lanczos()
        return self._by_blocks(truncated_svd.block_width(self.rank, self.shape), known)

    def advance(self, state: State) -> State:
        if isinstance(state, LanczosState):
            products = Products(*self.matrix[::-1]) if self._is_wide else self.matrix
            state = lanczos.advance(self.backend, products, self.rank, self.tol, state)
            if not state.gave_up:
                return state
            state = self._by_blocks(truncated_svd.block_width(self.rank, self.shape))
        assert isinstance(state, SVDState)
        if self.steps >= _TRIAL_STEPS and not self.has_switched and self._is_slow(state):
            self.has_switched = True
            whole = min(self.shape)  # at which two steps are exact
            return self.advance(
                self._by_lanczos() if self._suits_lanczos else self._by_blocks(whole)
            )
        self.steps += 1
        return truncated_svd.advance(self.backend, self.matrix, self.rank, state)

    def triplets(self, state: State) -> Triplets:
        """The largest entry of each right vector is positive; of equal ones, the first."""
        backend, xp, rank = self.backend, self.backend.xp, self.rank
        if isinstance(state, LanczosState):
            state = truncated_svd.begin(backend, lanczos.ritz_vectors(backend, state, rank))
            if self._is_wide:
                state = replace(state, factors=Factors(*state.factors[::-1]), side=1)
            state = truncated_svd.advance(backend, self.matrix, rank, state)
        assert isinstance(state, SVDState)
        U, V = (factor[:, :rank] for factor in state.factors)
        sizes = abs(V)
        places = xp.argmax(sizes >= (1 - _TIE) * xp.max(sizes, axis=0), axis=0)
        largest = V[places, xp.arange(rank)]
        signs = xp.where(largest == 0, 1.0, backend.conj(xp.sign(largest)))
        return Triplets(U * signs, state.values[:rank], V * signs)

    @property
    def _is_wide(self) -> bool:
        return self.shape[0] < self.shape[1]

    @property
    def _suits_lanczos(self) -> bool:
        width = lanczos.block_width(self.rank, self.is_dense)
        return lanczos.suits(self.rank, min(self.shape), width)

    def _is_slow(self, state: SVDState) -> bool:
        goal = max(self.tol, float(np.finfo(self.dtype).eps))
        return goal < state.change * state.rate**_SLOW_STEPS < math.inf

    def _by_lanczos(self) -> LanczosState:
        self.has_switched = True
        block = self._random(min(self.shape), lanczos.block_width(self.rank, self.is_dense))
        return lanczos.begin(self.backend, self.backend.asarray(block, self.dtype), self.rank)

    def _by_blocks(self, width: int, known: np.ndarray | None = None) -> SVDState:
        block = self._random(self.shape[1], width)
        if known is not None:
            block = block.astype(np.result_type(block, known))
            block[:, : known.shape[1]] = known
            block = np.linalg.qr(block)[0]
        return truncated_svd.begin(self.backend, self.backend.asarray(block, self.dtype))

    def _random(self, length: int, width: int) -> Array:
        return (
            normal_numbers(self.rng, (length, width), np.dtype(self.dtype).kind == "c")
            / length**0.5
        )
