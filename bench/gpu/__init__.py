"""What is measured on a card. `python -m bench.gpu` runs it all, and writes one report."""
