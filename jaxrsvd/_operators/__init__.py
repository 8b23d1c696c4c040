"""Matrices as products with blocks of vectors. No other layer knows storage formats."""

from jaxrsvd._operators import base as base  # First: it and `algebra` form a cycle.
