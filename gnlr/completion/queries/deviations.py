"""How far an observation may be expected to lie from its prediction."""

from gnlr.backend import Array, Backend
from gnlr.completion.context.centre import uncentred
from gnlr.completion.model_format import Contents
from gnlr.errors import InputError
from gnlr.solvers.row_rule import RowRule


class Deviations:
    """The root of the noise plus the variance of u·v + b + c, whose terms are independent."""

    def __init__(self, backend: Backend, model: Contents) -> None:
        if not isinstance(model.rule, RowRule) or model.rule.uncertainty is None:
            raise InputError("only a model fitted by the method 'vb' knows its standard deviations")
        self._backend, self._model, self._uncertainty = backend, model, model.rule.uncertainty
        self._stretch = backend.asarray(model.units.stretch(model.rank, model.biased))

    def __call__(self, rows: Array, cols: Array) -> Array:
        xp, rank = self._backend.xp, self._model.rank
        (u, var_u), (v, var_v) = self._moments(0, rows), self._moments(1, cols)
        products = xp.sum((var_u * (v**2 + var_v) + u**2 * var_v)[:, :rank], axis=1)
        biases = xp.sum((var_u + var_v)[:, rank:], axis=1)
        return self._model.units.scale * xp.sqrt(self._uncertainty.noise + products + biases)

    def _moments(self, side: int, positions: Array) -> tuple[Array, Array]:
        xp, unknown = self._backend.xp, positions < 0
        factor, variance = self._model.factors[side], self._uncertainty.variances[side]
        means, variances = factor[positions], variance[positions]
        if xp.any(unknown):
            means[unknown] = 0
            variances[unknown] = stranger_variance(self._backend, self._model, side)
        return uncentred(self._backend, side, means, self._model.centre) / self._stretch, variances


def stranger_variance(backend: Backend, model: Contents, side: int) -> Array:
    """An unknown id, at the position −1, may be like any of the known ones."""
    assert model.rule is not None
    assert model.rule.per_id is not None
    stretch = backend.asarray(model.units.stretch(model.rank, model.biased))
    return backend.xp.mean((model.factors[side] / stretch) ** 2 + model.rule.per_id[side], axis=0)
