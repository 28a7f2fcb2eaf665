"""Data sets that `gnlr data` fetches or makes."""
