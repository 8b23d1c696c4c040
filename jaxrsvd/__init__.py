"""Randomized low-rank matrix factorizations as pure JAX functions."""

import importlib
from types import ModuleType

from jaxrsvd import _moved
from jaxrsvd._factorizations.adaptive import (
    AdaptiveRange,
    AdaptiveSVD,
    adaptive_svd,
    find_range_adaptive,
)
from jaxrsvd._factorizations.adaptive_id import AdaptiveColumnID, adaptive_column_id
from jaxrsvd._factorizations.checker import check_operator
from jaxrsvd._factorizations.eigh import Eigh, eigh, eigh_from_basis
from jaxrsvd._factorizations.estimates import (
    ErrorBound,
    bound_error,
    estimate_error,
    estimate_norm,
)
from jaxrsvd._factorizations.from_rows import (
    eigh_from_rows,
    row_extraction_svd,
    svd_from_rows,
)
from jaxrsvd._factorizations.generalized import generalized_eigh
from jaxrsvd._factorizations.interpolative import (
    CUR,
    ColumnID,
    RowID,
    TwoSidedID,
    column_id,
    cur,
    row_id,
    two_sided_id,
)
from jaxrsvd._factorizations.low_rank import (
    column_id_from_factors,
    low_rank,
    qr_from_factors,
    svd_from_factors,
)
from jaxrsvd._factorizations.nystrom import nystrom, nystrom_from_basis
from jaxrsvd._factorizations.pca import pca
from jaxrsvd._factorizations.pca_model import PCA, ScaledPCA
from jaxrsvd._factorizations.preconditioner import nystrom_preconditioner
from jaxrsvd._factorizations.qr import QR, qr
from jaxrsvd._factorizations.range import find_range, refine_basis
from jaxrsvd._factorizations.rp_cholesky import PivotedCholesky, rp_cholesky
from jaxrsvd._factorizations.single_pass import (
    eigh_from_sample,
    single_pass_eigh,
    single_pass_svd,
)
from jaxrsvd._factorizations.svd import SVD, svd, svd_from_basis
from jaxrsvd._finders.base import Finder
from jaxrsvd._finders.chebyshev import ChebyshevIteration
from jaxrsvd._finders.default import TunedKrylov
from jaxrsvd._finders.krylov import BlockKrylov
from jaxrsvd._finders.subspace import PowerIteration, SubspaceIteration
from jaxrsvd._operators.base import Operator
from jaxrsvd._operators.convert import as_operator
from jaxrsvd._operators.functions.autodiff import (
    gauss_newton_operator,
    hessian_operator,
    jacobian_operator,
)
from jaxrsvd._operators.functions.kernel import kernel_operator
from jaxrsvd._operators.functions.linear import LinearOperator
from jaxrsvd._operators.host.open_matrix import open_matrix
from jaxrsvd._operators.low_rank import LowRank
from jaxrsvd._sketches.base import Sketch
from jaxrsvd._sketches.fourier import SRFT, GivensSRFT
from jaxrsvd._sketches.independent import Gaussian, Hashed, Orthonormal, Rademacher
from jaxrsvd._sketches.sparse_sign import SparseSign
from jaxrsvd._solver.info import Info, Status
from jaxrsvd._streaming.sketch import StreamingSketch
from jaxrsvd._target.choice import tuned_for

__version__ = "0.2.0"

__all__ = [
    "CUR",
    "PCA",
    "QR",
    "SRFT",
    "SVD",
    "AdaptiveColumnID",
    "AdaptiveRange",
    "AdaptiveSVD",
    "BlockKrylov",
    "ChebyshevIteration",
    "ColumnID",
    "Eigh",
    "ErrorBound",
    "Finder",
    "Gaussian",
    "GivensSRFT",
    "Hashed",
    "Info",
    "LinearOperator",
    "LowRank",
    "Operator",
    "Orthonormal",
    "PivotedCholesky",
    "PowerIteration",
    "Rademacher",
    "RowID",
    "ScaledPCA",
    "Sketch",
    "SparseSign",
    "Status",
    "StreamingSketch",
    "SubspaceIteration",
    "TunedKrylov",
    "TwoSidedID",
    "adaptive_column_id",
    "adaptive_svd",
    "as_operator",
    "bound_error",
    "check_operator",
    "column_id",
    "column_id_from_factors",
    "cur",
    "eigh",
    "eigh_from_basis",
    "eigh_from_rows",
    "eigh_from_sample",
    "estimate_error",
    "estimate_norm",
    "find_range",
    "find_range_adaptive",
    "gauss_newton_operator",
    "generalized_eigh",
    "hessian_operator",
    "jacobian_operator",
    "kernel_operator",
    "low_rank",
    "nystrom",
    "nystrom_from_basis",
    "nystrom_preconditioner",
    "open_matrix",
    "pca",
    "qr",
    "qr_from_factors",
    "refine_basis",
    "row_extraction_svd",
    "row_id",
    "rp_cholesky",
    "single_pass_eigh",
    "single_pass_svd",
    "svd",
    "svd_from_basis",
    "svd_from_factors",
    "svd_from_rows",
    "tuned_for",
    "two_sided_id",
]
_moved.publish(__name__)  # Pickles then name this package, and not a private module.


def __getattr__(name: str) -> ModuleType:
    """Import a public module on first use, so that `import jaxrsvd` stays light."""
    if name in ("bounds", "gallery", "nn", "optim", "plot", "sklearn"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
