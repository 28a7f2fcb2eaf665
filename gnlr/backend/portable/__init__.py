"""Devices that neither NumPy nor CuPy can read, through their own libraries' array API."""
