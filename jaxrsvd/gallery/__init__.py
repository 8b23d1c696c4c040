"""Test matrices with known behaviour."""

from jaxrsvd.gallery._kahan import kahan
from jaxrsvd.gallery._laplace import laplace
from jaxrsvd.gallery._lattice import resistor_lattice
from jaxrsvd.gallery._patches import patch_graph
from jaxrsvd.gallery._spectrum import with_eigenvalues, with_singular_values

__all__ = [
    "kahan",
    "laplace",
    "patch_graph",
    "resistor_lattice",
    "with_eigenvalues",
    "with_singular_values",
]
