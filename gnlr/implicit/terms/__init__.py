"""Terms for events. They re-rank a row's list, and leave `predict` as it is.

The trend and everyone's taste count for more, the longer a row has been away. No term keeps a
number for each pair of columns.
"""
