"""Stage B: from a basis to factors, and the drivers that join both stages."""
