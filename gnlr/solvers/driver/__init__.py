"""Running a method for a user: its arguments, units, progress and checkpoints."""
