"""From the columns of a table, whatever file it came from, to ids and numbers."""
