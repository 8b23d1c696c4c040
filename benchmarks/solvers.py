"""The truncated SVD of a matrix in each library, at its default settings unless told.

Each function converts the matrix to the library's own array type and returns a function
of a seed, which computes both sets of vectors and has the singular values at index 1.
"""

import math
from typing import Any

import jax
import numpy as np

import jaxrsvd
from benchmarks.race import Call, Contender
from jaxrsvd._finders.default import default_finder

BARE = "its products alone"


def ours(A: np.ndarray, rank: int, **options: Any) -> Call:
    """Prepare `jaxrsvd.svd` on a JAX array."""
    return ours_as_given(jax.block_until_ready(jax.device_put(A)), rank, **options)


def ours_as_given(A: Any, rank: int, **options: Any) -> Call:
    """Prepare `jaxrsvd.svd` on `A` as it is, so that each call pays to convert it."""
    return lambda seed: jaxrsvd.svd(jax.random.key(seed), A, rank, **options)


def products_alone(A: Any, rank: int, finder: Any = None) -> Contender:
    """Repeat the products that `jaxrsvd.svd` makes with this matrix, and nothing else."""

    def prepare() -> Call:
        operator, key = jaxrsvd.as_operator(A), jax.random.key(0)
        method: Any = finder or default_finder(operator, rank)
        width = method.width(operator, rank)
        _, info = jaxrsvd.svd(key, operator, rank, finder=finder, full_output=True)
        pairs = max((int(info.products.max()) - rank) // (2 * width), 1)
        Y, X = (
            jax.numpy.ones((*A.shape[:-2], n, width), A.dtype) for n in A.shape[-2:]
        )
        forward = jax.jit(lambda A, X: A.matmat(X))
        adjoint = jax.jit(lambda A, Y: A.rmatmat(Y))

        def call(_: int) -> None:
            for product, block in pairs * ((forward, X), (adjoint, Y)):
                product(operator, block).block_until_ready()

        return call

    return Contender(BARE, prepare, lambda _: math.nan)


def scikit_learn(
    A: Any, rank: int, iterations: Any = "auto", oversample: int = 10
) -> Call:
    """Prepare `sklearn.utils.extmath.randomized_svd`."""
    from sklearn.utils.extmath import randomized_svd

    options = {"n_iter": iterations, "n_oversamples": oversample}
    return lambda seed: randomized_svd(A, rank, random_state=seed, **options)


def pytorch(A: Any, rank: int, iterations: int = 2, oversample: int = 0) -> Call:
    """Prepare `torch.svd_lowrank`. A sparse matrix is converted on the clock."""
    import torch

    # A copy, so that it has torch's own alignment.
    dense = torch.tensor(A) if isinstance(A, np.ndarray) else None

    def call(seed: int) -> Any:
        torch.default_generator.manual_seed(seed)
        tensor = dense
        if tensor is None:
            pointers, columns, values = map(
                torch.from_numpy, (A.indptr, A.indices, A.data)
            )
            tensor = torch.sparse_csr_tensor(
                pointers, columns, values, A.shape, check_invariants=False
            )
        U, S, V = torch.svd_lowrank(tensor, q=rank + oversample, niter=iterations)
        return U[..., :rank], S[..., :rank], V[..., :rank]

    return call


def facebook_pca(
    A: np.ndarray, rank: int, iterations: int = 2, oversample: int = 2
) -> Call:
    """Prepare `fbpca.pca`, without centring."""
    import fbpca

    def call(seed: int) -> Any:
        np.random.seed(seed)  # It draws from NumPy's global generator.
        return fbpca.pca(A, rank, raw=True, n_iter=iterations, l=rank + oversample)

    return call


def propack(A: Any, rank: int, tol: float = 0) -> Call:
    """Prepare `scipy.sparse.linalg.svds` with the PROPACK solver."""
    from scipy.sparse.linalg import svds

    return lambda seed: svds(A, rank, tol=tol, solver="propack", random_state=seed)


def singular_value_error(exact: np.ndarray, factors: Any) -> float:
    """Return the largest relative error in `factors[1]`, which may come in any order.

    Examples:
        >>> singular_value_error(np.array([4.0, 2.0]), (None, [1.5, 4.0], None))
        0.25
    """
    S = np.sort(np.asarray(factors[1]).astype(np.float64))[::-1]
    if S.shape != exact.shape:
        raise ValueError(f"expected {exact.size} singular values, got shape {S.shape}")
    return float(np.max(np.abs(S - exact) / exact))
