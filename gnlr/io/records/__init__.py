"""A table of records with text among its numbers, read so as to be written back filled."""
