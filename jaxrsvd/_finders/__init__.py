"""Stage A: an orthonormal basis for the dominant range of a matrix."""
