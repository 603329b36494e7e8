"""Independent references in plain NumPy."""
