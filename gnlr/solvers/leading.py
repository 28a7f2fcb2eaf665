"""The leading singular triplets, by whichever of two methods suits the matrix.

A dense matrix starts with the paper's method, whose wide products cost little more than narrow
ones, and leaves it if it proves slow. Any other starts with Lanczos, until that gives up.
"""

import math
from dataclasses import dataclass

import numpy as np

from gnlr.backend import Array, Backend, DType
from gnlr.operators.maps import Products
from gnlr.solvers import lanczos, truncated_svd
from gnlr.solvers.lanczos import LanczosState
from gnlr.solvers.loop import State
from gnlr.solvers.parts.dense import axes_of_gram, conjugate_transpose, matmul_small
from gnlr.solvers.parts.starts import normal_numbers
from gnlr.solvers.parts.subspace import Triplets
from gnlr.solvers.truncated_svd import SVDState

_TRIAL_STEPS = 5  # of the paper's method, which show its rate
_SLOW_STEPS = 20  # that it may still need then
_SPARE_ON_DEVICE = 32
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
    in_float32: bool = False  # whether Lanczos may try single precision first
    steps: int = 0
    has_switched: bool = False

    def begin(self, known: np.ndarray | None) -> State:
        """`known` has guesses at some right vectors."""
        if known is None and not self.is_dense and self._suits_lanczos:
            return self._by_lanczos()
        return self._by_blocks(self._block_width, known)

    def advance(self, state: State) -> State:
        if isinstance(state, LanczosState):
            products = Products(*self.matrix[::-1]) if self._is_wide else self.matrix
            state = lanczos.advance(self.backend, products, self.rank, self.tol, state)
            if not state.gave_up:
                return state
            if self.in_float32:
                self.in_float32 = False
                return self.advance(self._by_lanczos())
            state = self._by_blocks(self._block_width)
        assert isinstance(state, SVDState)
        if self.steps >= _TRIAL_STEPS and not self.has_switched and self._is_slow(state):
            self.has_switched = True
            if self._suits_lanczos:
                return self.advance(self._by_lanczos())
            return self.advance(self._by_blocks(min(self.shape)))  # then two steps are exact
        self.steps += 1
        return truncated_svd.advance(self.backend, self.matrix, self.rank, state)

    def triplets(self, state: State) -> Triplets:
        """The largest entry of each right vector is positive; of equal ones, the first."""
        backend = self.backend
        rank = self.rank
        if isinstance(state, LanczosState):
            vectors = lanczos.ritz_vectors(backend, state, rank)
            U, values, V = self._rayleigh_ritz(vectors, state.scale)
        else:
            assert isinstance(state, SVDState)
            U, V = (backend.xp.asarray(factor[:, :rank], copy=True) for factor in state.factors)
            values = state.values[:rank]
        signs = _signs(backend, V)
        U *= signs
        V *= signs
        return Triplets(U, values, V)

    def _rayleigh_ritz(self, vectors: Array, scale: float) -> Triplets:
        """Work in full precision, so that the values have the square of the vectors' error."""
        backend = self.backend
        xp = backend.xp
        vectors = backend.asarray(vectors, self.dtype)
        product = self.matrix[self._is_wide](vectors)
        if not self.in_float32:
            product = product / scale  # so that no square overflows

        def gram(tall: Array) -> Array:
            precise = backend.to_float64(tall)
            return backend.gram(precise, precise)

        whitening = xp.linalg.inv(backend.cholesky(gram(vectors)))
        whitening_h = conjugate_transpose(backend, whitening)
        projected = whitening @ gram(product) @ whitening_h
        inverse, values, axes = axes_of_gram(backend, projected, xp.float64)
        long_side = matmul_small(backend, product, whitening_h @ inverse)
        short_side = matmul_small(backend, vectors, whitening_h @ axes)
        if not self.in_float32:
            values = values * scale
        if self._is_wide:
            return Triplets(short_side, values, long_side)
        return Triplets(long_side, values, short_side)

    @property
    def _is_wide(self) -> bool:
        return self.shape[0] < self.shape[1]

    @property
    def _suits_lanczos(self) -> bool:
        return lanczos.suits(self.rank, min(self.shape), self._lanczos_width)

    @property
    def _block_width(self) -> int:
        """On a GPU the steps cost more than the products, so a wider block pays."""
        least = self.rank + _SPARE_ON_DEVICE if self.backend.is_device else 0
        return max(truncated_svd.block_width(self.rank, self.shape), min(least, *self.shape))

    @property
    def _lanczos_width(self) -> int:
        return lanczos.block_width(self.rank, self.is_dense or self.backend.is_device)

    def _is_slow(self, state: SVDState) -> bool:
        goal = max(self.tol, float(np.finfo(self.dtype).eps))
        return goal < state.change * state.rate**_SLOW_STEPS < math.inf

    def _by_lanczos(self) -> LanczosState:
        self.has_switched = True
        block = self._random(min(self.shape), self._lanczos_width)
        block = self.backend.asarray(block, np.float32 if self.in_float32 else self.dtype)
        return lanczos.begin(self.backend, block, self.rank)

    def _by_blocks(self, width: int, known: np.ndarray | None = None) -> SVDState:
        block = self._random(self.shape[1], width)
        if known is not None:
            block = block.astype(np.result_type(block, known))
            block[:, : known.shape[1]] = known
            block = np.linalg.qr(block)[0]
        return truncated_svd.begin(self.backend, self.backend.asarray(block, self.dtype))

    def _random(self, length: int, width: int) -> Array:
        is_complex = np.dtype(self.dtype).kind == "c"
        return normal_numbers(self.rng, (length, width), is_complex) / length**0.5


def _signs(backend: Backend, V: Array) -> Array:
    xp = backend.xp
    if not backend.is_complex(V):  # this is far quicker, and nearly always enough
        highest = xp.max(V, axis=0)
        lowest = xp.min(V, axis=0)
        if xp.all(abs(highest + lowest) > _TIE * (highest - lowest)):
            return xp.sign(highest + lowest)
    sizes = abs(V)
    places = xp.argmax(xp.astype(sizes >= (1 - _TIE) * xp.max(sizes, axis=0), xp.int8), axis=0)
    largest = V[places, xp.arange(V.shape[1])]
    return xp.where(largest == 0, 1.0, backend.conj(xp.sign(largest)))
