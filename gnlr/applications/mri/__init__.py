"""Dynamic MRI: the frames of a moving scan, from a small part of their k-space."""
