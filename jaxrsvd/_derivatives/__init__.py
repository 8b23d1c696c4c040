"""Derivative rules for bases: invariant subspaces, breakdown, and batched products."""
