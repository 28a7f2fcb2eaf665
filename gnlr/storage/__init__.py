"""Saved models and pickled estimators: the archive, today's format, and every migration."""
