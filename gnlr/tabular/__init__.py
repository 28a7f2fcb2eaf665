"""The imputer, PCA and NMF, whose public names are in `gnlr.sklearn`."""
