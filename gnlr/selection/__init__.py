"""All that gnlr chooses for the user: held-out cells, ranks, scales and settings."""
