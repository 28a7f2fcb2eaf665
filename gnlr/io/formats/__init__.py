"""One file for each format, and `detect`, which chooses among those of tables."""
