"""The other public tasks, one in each file."""
