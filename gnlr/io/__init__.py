"""Files in and out, and data sets."""
