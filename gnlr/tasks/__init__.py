"""What users ask for, put in terms of the solvers."""
