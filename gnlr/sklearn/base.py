"""What the estimators share."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from gnlr.backend import Array, answers_like, backend_of, on_host, takes_any_array
from gnlr.data.markers import FOR_AN_ARRAY, refuse_markers
from gnlr.io.formats.frames import arrow_column, as_eager
from gnlr.io.options import is_frame
from gnlr.io.tables import arrow
from gnlr.io.tables.keys import labels_rows
from gnlr.storage.migrations import STATE_VERSION, migrated_state
from gnlr.tabular.components.tables import as_table, is_sparse

_FLOATS = [np.float64, np.float32]
_JUDGED_CELLS = 50_000  # in which markers of gaps are looked for

Method = TypeVar("Method", bound=Callable[..., Any])


def takes_any_table(stays: bool) -> Callable[[Method], Method]:
    """The method answers in the library and on the device of its table, unless a frame is wanted.

    If its work `stays` there, it is given a dense table as it is. Any other is copied to the host.
    """

    def decorate(method: Method) -> Method:
        @functools.wraps(method)
        def on_any_table(self: Any, X: Any, *others: Any, **named: Any) -> Any:
            is_sparse_on_gpu = hasattr(X, "tocsr") and backend_of(getattr(X, "data", 0)).is_device
            if is_sparse_on_gpu:
                X = X.get()
            return method(
                self, X if stays and not wants_frames(self) else on_host(X), *others, **named
            )

        for_frames = takes_any_array(on_any_table)
        for_arrays = answers_like("X", stays=stays)(on_any_table)

        @functools.wraps(method)
        def call(self: Any, X: Any, *others: Any, **named: Any) -> Any:
            return (for_frames if wants_frames(self) else for_arrays)(self, X, *others, **named)

        return cast(Method, call)

    return decorate


def wants_frames(estimator: Any) -> bool:
    """Whether `set_output`, or else scikit-learn's configuration, asks for data frames."""
    output = getattr(estimator, "_sklearn_output_config", {}).get("transform")
    return (output or get_config()["transform_output"]) != "default"


def with_plain_gaps(X: Any) -> Any:
    """A masked cell becomes NaN, and a list that has text an array of objects."""
    if np.ma.isMaskedArray(X):
        kind = object if X.dtype.kind in "OU" else np.result_type(X.dtype, np.float32)
        return np.ma.filled(X.astype(kind), np.nan)
    if isinstance(X, list | tuple):  # as text, every cell would take the room of the longest
        objects = np.asarray(X, object)
        if any(isinstance(cell, str) for cell in objects.flat):
            X = objects
    if isinstance(X, list | tuple | np.ndarray) and np.asarray(X).dtype.kind in "OU":
        return np.asarray(X, object)
    return X


class Estimator(BaseEstimator):  # type: ignore[misc]
    """Its pickles have a version, and open in every later release."""

    _kind: ClassVar[str]  # the public class, which a user's own may derive from

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_state_version": STATE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated_state(self._kind, state))


class Decomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):  # type: ignore[misc]
    """A subclass has `seed`, `device` and `threads`, and its fit sets `components_`."""

    _finite: ClassVar[str | bool] = "allow-nan"  # False, if it finds infinities by itself

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    @property
    def _machine(self) -> dict[str, Any]:
        return {"seed": self.seed, "device": self.device, "threads": self.threads}

    def _table(self, X: Any, reset: bool) -> Any:
        table = self._validated(X, reset)
        if reset and not is_sparse(table):
            sample = on_host(table[:: table.size // _JUDGED_CELLS + 1])
            names = [repr(name) for name in getattr(self, "feature_names_in_", ())]
            refuse_markers("X", sample, names, FOR_AN_ARRAY)
        return table

    def _id_columns(self, table: Any) -> Any:
        """A frame's ids, and any axis in its first column, are no measurements."""
        names = getattr(self, "feature_names_in_", ())
        if is_sparse(table) or len(names) < 3:
            return False
        return np.array([labels_rows(name, table[:, k], not k) for k, name in enumerate(names)])

    def _validated(self, X: Any, reset: bool) -> Any:
        if not reset:
            check_is_fitted(self, "components_")
        if backend_of(X).is_device:
            table = _checked_on_device(X)
            validate_data(
                self, np.broadcast_to(0.0, table.shape), reset=reset, skip_check_array=True
            )
            return table
        rules = {"accept_sparse": "csr", "dtype": _FLOATS, "ensure_all_finite": self._finite}
        if is_frame(X) and not hasattr(X, "iloc"):
            frame = as_eager(X)
            validate_data(self, frame.to_native(), reset=reset, skip_check_array=True)
            columns = [arrow.to_numpy(arrow_column(column)) for column in frame.iter_columns()]
            return as_table(check_array(np.column_stack(columns), estimator=self, **rules))
        if hasattr(X, "tocsr"):
            rules["ensure_all_finite"] = "allow-nan"
        return as_table(validate_data(self, with_plain_gaps(X), reset=reset, **rules))

    def _combined(self, scores: Any, sizes: np.ndarray | None = None) -> Array:
        check_is_fitted(self, "components_")
        backend = backend_of(scores)
        if backend.is_device:
            scores = _checked_on_device(scores)
        else:
            scores = check_array(scores, accept_sparse=True, dtype=_FLOATS)
        if scores.shape[1] != self._n_features_out:
            raise ValueError(
                f"X has {scores.shape[1]} scores for {self._n_features_out} components"
            )
        components = self.components_ if sizes is None else sizes[:, None] * self.components_
        return backend.asarray(scores @ backend.asarray(components))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _checked_on_device(table: Array) -> Array:
    """scikit-learn's own checks would copy the table to the host."""
    xp = backend_of(table).xp
    if table.ndim != 2 or not table.size or table.dtype.kind not in "biuf":
        raise ValueError(
            f"X must be a matrix of real numbers that is not empty, not {table.dtype} {table.shape}"
        )
    if table.dtype not in _FLOATS:
        table = xp.astype(table, xp.float64)
    if xp.any(xp.isinf(table)):
        raise ValueError("X contains infinity")
    return table
