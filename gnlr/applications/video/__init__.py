"""Separating the background of a video from what moves."""
