"""The parts of `tomography`."""
