"""The components of a table: principal ones, or parts that add up."""
