"""scikit-learn's `IterativeImputer`, which was experimental before its release 1.10."""

try:
    from sklearn.impute import IterativeImputer
except ImportError:
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

__all__ = ["IterativeImputer"]
