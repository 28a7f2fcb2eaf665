"""The kernels in the array API: the twins of the fast ones, and all that other devices have."""
