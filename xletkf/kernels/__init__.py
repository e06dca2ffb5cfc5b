"""NumPy and numba on plain arrays. Nothing here knows about labels."""
