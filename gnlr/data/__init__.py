"""Observed cells and their ids, checked and indexed."""
