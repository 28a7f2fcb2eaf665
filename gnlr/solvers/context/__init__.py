"""What `vb` learns from the context of the cells: their times, and features of their ids."""
