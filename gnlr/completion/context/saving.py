"""The arrays of a saved model that concern times and features. docs/files.md lists them."""

import json
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from gnlr.completion.context.features import FeatureRule
from gnlr.completion.context.times import Scale, TimeEffects
from gnlr.data.features import Code, feature_count
from gnlr.errors import InputError
from gnlr.solvers.context.periods import EVERYONE, TIME_BITS

Field = Callable[..., np.ndarray]  # gives an array, once sure of its kind and shape
_SIDES = "row", "col"


def to_arrays(time: TimeEffects | None, features: Sequence[FeatureRule | None]) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    if time is not None:
        arrays["time_origin"] = time.origin
        arrays["time_scales"] = np.array([each[:2] for each in time.scales], np.int64).reshape(
            -1, 2
        )
        arrays["time_priors"] = np.array([each.prior_variance for each in time.scales], float)
        arrays |= {f"time_{side}s": each for side, each in zip(_SIDES, time.owners, strict=True)}
        for k, each in enumerate(time.scales):
            arrays |= {f"time_{name}_{k}": getattr(each, name) for name in Scale._fields[3:]}
    for side, rule in zip(_SIDES, features, strict=True):
        if rule is not None:
            text = json.dumps([code._asdict() for code in rule.codes])
            saved = rule._asdict() | {"codes": np.frombuffer(text.encode(), np.uint8)}
            arrays |= {f"{side}_feature_{name}": each for name, each in saved.items()}
    return arrays


def from_arrays(
    names: Collection[str], field: Field, shape: tuple[int, int], width: int
) -> tuple[TimeEffects | None, tuple[FeatureRule | None, FeatureRule | None]]:
    rows, columns = (
        _rule(names, field, f"{side}_feature_", count, width)
        for side, count in zip(_SIDES, shape, strict=True)
    )
    return _time(field, shape) if "time_origin" in names else None, (rows, columns)


def _time(field: Field, shape: tuple[int, int]) -> TimeEffects:
    scales, kinds = [], field("time_scales", "i", None, 2).tolist()
    for k, prior_variance in enumerate(field("time_priors", "f", len(kinds)).tolist()):
        (kind, scale), keys = kinds[k], field(f"time_keys_{k}", "i", None)
        if not (0 <= kind <= EVERYONE and 0 <= scale <= TIME_BITS and len(keys)):
            raise InputError("its scales of time are impossible")
        moments = (field(f"time_{name}_{k}", "f", len(keys)) for name in ("means", "variances"))
        scales.append(Scale(kind, scale, prior_variance, keys, *moments))
    owners = field("time_rows", "i", shape[0]), field("time_cols", "i", shape[1])
    return TimeEffects(float(field("time_origin", "f")), scales, owners)


def _rule(
    names: Collection[str], field: Field, prefix: str, ids: int, width: int
) -> FeatureRule | None:
    if prefix + "codes" not in names:
        return None
    try:
        codes = [Code(**each) for each in json.loads(field(prefix + "codes", "u", None).tobytes())]
        count = feature_count(codes)
    except (TypeError, ValueError):
        raise InputError("its description of the features cannot be read") from None
    heights = {"alone": count, "alone_variance": 1}
    heights |= {"prior": count, "prior_means": ids} if prefix + "prior" in names else {}
    return FeatureRule(
        codes, *(field(prefix + k, "f", height, width) for k, height in heights.items())
    )
