"""Implicit feedback: `ials`, the search for its settings, and the re-ranking of its lists."""
