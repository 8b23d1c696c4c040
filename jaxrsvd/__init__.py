"""Randomized low-rank matrix factorizations as pure JAX functions."""

from jaxrsvd._factorizations.estimates import estimate_error, estimate_norm
from jaxrsvd._factorizations.svd import SVD, svd, svd_from_basis
from jaxrsvd._finders.base import Finder
from jaxrsvd._finders.default import find_range
from jaxrsvd._finders.krylov import BlockKrylov
from jaxrsvd._finders.subspace import PowerIteration, SubspaceIteration
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.convert import as_operator
from jaxrsvd._operators.linear import LinearOperator
from jaxrsvd._sketches.base import Sketch
from jaxrsvd._sketches.independent import Gaussian, Rademacher

__version__ = "0.1.0"

__all__ = [
    "SVD",
    "BlockKrylov",
    "Finder",
    "Gaussian",
    "LinearOperator",
    "Operator",
    "PowerIteration",
    "Rademacher",
    "Sketch",
    "SubspaceIteration",
    "as_operator",
    "estimate_error",
    "estimate_norm",
    "find_range",
    "svd",
    "svd_from_basis",
]
