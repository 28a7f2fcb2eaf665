"""The formats that are text."""
