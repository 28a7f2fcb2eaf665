"""The reference twin of `refine_rows`: textbook conjugate gradients, on all rows at once."""

from gnlr.backend.arrays import Array
from gnlr.backend.base import Backend
from gnlr.backend.rows import MEAN_SHARE, RowSolutions, RowSteps, RowSystems


def refine_rows(backend: Backend, systems: RowSystems, steps: RowSteps) -> RowSolutions:
    xp = backend.xp
    pattern = systems.pattern
    other = systems.other
    biased = systems.biased
    weights = systems.entry_weights(xp)
    x = steps.start
    values = None if systems.values is None else (systems.values - systems.shift) / systems.scale
    spread = 0.0 if steps.bin_weights is None else steps.bin_weights @ steps.bin_variances
    added = systems.ridge + spread
    unbiased = xp.concat([other[:, :-1], xp.zeros_like(other[:, -1:])], axis=1) if biased else other

    def summed(entries: Array, factor: Array = other) -> Array:
        weighted = entries if weights is None else weights * entries
        return backend.sparse_product(pattern, weighted, factor, biased)

    def residuals(x: Array) -> Array:
        return backend.sampled_product(
            pattern, x, unbiased if values is None else other, biased, values
        )

    def ratio(above: Array, below: Array) -> Array:
        return xp.where(below == 0, 0.0, above / xp.where(below == 0, 1.0, below))

    def dots(a: Array, b: Array) -> Array:
        return xp.sum(a * b, axis=1, keepdims=True)

    diagonal = backend.sparse_product(pattern, weights, other**2, biased) + added
    common = backend.sparse_product(pattern, weights, other, biased)
    share = ratio(
        MEAN_SHARE, backend.sparse_product(pattern, weights, xp.ones_like(other[:, :1]), False)
    )
    inverse = ratio(1.0, diagonal - share * common**2)
    coupling = share / (1 + share * dots(common, inverse * common))

    def preconditioned(rest: Array) -> Array:
        """By the formula of Sherman and Morrison."""
        return inverse * (rest - coupling * dots(common, inverse * rest) * common)

    rest = -summed(residuals(x)) - added * x
    if systems.rhs is not None:
        rest = rest + systems.rhs
    direction = preconditioned(rest)
    size = dots(rest, direction)
    for _ in range(steps.count):
        product = summed(backend.sampled_product(pattern, direction, unbiased, biased))
        product += added * direction
        length = ratio(size, dots(direction, product))
        x = x + length * direction
        rest = rest - length * product
        last_size = size
        turned = preconditioned(rest)
        size = dots(rest, turned)
        direction = turned + ratio(size, last_size) * direction

    squares = residuals(x) ** 2
    misfit = (summed(squares, xp.ones_like(other[:, :1])) + dots(spread * x, x))[:, 0]
    if not steps.posterior:
        return RowSolutions(x, misfit)
    neighbours = backend.sparse_product(pattern, weights, other, False)
    return RowSolutions(x, misfit, ratio(1.0, diagonal), neighbours)
