"""Filling the gaps in a table of mixed columns. `model.py` and `fit.py` put the parts together."""
