"""Regressing the rows of a factor on their features, with a learned shrinkage for each group."""

from typing import NamedTuple

from gnlr.backend import Array, Backend, Pattern

# Chosen by trial on MovieLens-100K, -1M and latest-small.
FIRST_FEATURE_SHARE = 0.02  # of the variance of the rows

_LEAST_SHARE = 1e-9
_MOST_SHARE = 1e3


class Design:
    """A sparse matrix with a row for each id, and a column for each feature."""

    def __init__(self, backend: Backend, pattern: Pattern, values: Array, groups: Array) -> None:
        """`groups` gives that of each feature, in ascending order."""
        self.backend = backend
        self.pattern = pattern
        self.values = values
        self.groups = groups
        self._by_feature, (self._moved,) = backend.local.transpose(pattern, values)
        offsets, _ = backend.group_by(groups, int(groups[-1]) + 1)
        members = backend.xp.arange(len(groups), dtype=backend.xp.int32)
        self._members = Pattern(offsets, members, (len(offsets) - 1, len(groups)))

    def matmat(self, coefficients: Array) -> Array:
        return self.backend.local.sparse_product(self.pattern, self.values, coefficients, False)

    def sums(self, rows: Array, power: int = 1) -> Array:
        """The transpose, with its entries to a power, times these rows."""
        own = self.backend.local.sparse_product(self._by_feature, self._moved**power, rows, False)
        return self.backend.allreduce(own)

    def by_group(self, features: Array) -> Array:
        return self.backend.local.sparse_product(self._members, None, features, False)


class FeatureRegression(NamedTuple):
    coefficients: Array  # features × width
    shares: Array  # for each feature and column, its prior variance over that of the rows


def blank(design: Design, width: int) -> FeatureRegression:
    zeros = design.backend.xp.zeros((design.pattern.shape[1], width), dtype=design.values.dtype)
    return FeatureRegression(zeros, zeros + FIRST_FEATURE_SHARE)


def improved(
    design: Design,
    old: FeatureRegression,
    reliability: Array,
    excess: Array,
    variances: Array,
    biased: bool,
    steps: int,
) -> FeatureRegression:
    """Steps of conjugate gradients on the coefficients, and then MacKay's update of the shares.

    Each number of the factor has been measured with the variance `variances / reliability`.
    `excess` is its reliability times the amount by which that exceeds the old regression.
    """
    xp = design.backend.xp

    def ratio(above: Array, below: Array) -> Array:
        return above / xp.where(below > 0, below, 1.0)

    evidence = design.sums(reliability, 2)
    ridge = 1 / old.shares
    W = old.coefficients
    rest = design.sums(excess) - ridge * W
    inverse = 1 / (evidence + ridge)
    direction = inverse * rest
    size = xp.sum(rest * direction, axis=0)
    for _ in range(steps):
        product = design.sums(reliability * design.matmat(direction)) + ridge * direction
        length = ratio(size, xp.sum(direction * product, axis=0))
        W = W + length * direction
        rest = rest - length * product
        scaled = inverse * rest
        last_size = size
        size = xp.sum(rest * scaled, axis=0)
        direction = scaled + ratio(size, last_size) * direction

    # The components share one figure, and the bias has its own.
    sums = [design.by_group(each) for each in (ratio(W * W, variances), evidence * inverse)]
    rank = W.shape[1] - biased
    pooled = ratio(*(xp.sum(each[:, :rank], axis=1, keepdims=True) for each in sums))
    shares = xp.concat(
        [xp.broadcast_to(pooled, (len(pooled), rank)), ratio(*sums)[:, rank:]], axis=1
    )
    return FeatureRegression(
        W, xp.take(xp.clip(shares, _LEAST_SHARE, _MOST_SHARE), design.groups, axis=0)
    )
