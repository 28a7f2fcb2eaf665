"""The libraries, and the earlier commits, that gnlr is raced against."""
