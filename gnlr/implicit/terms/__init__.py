"""Terms for events. They re-rank a row's list, and leave `predict` as it is."""
