"""Variational Bayes, the default method of completion."""
