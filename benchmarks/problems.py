"""Matrices that Krylov solvers meet in practice, with their leading values."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.flatten_util import ravel_pytree
from scipy.sparse.linalg import LinearOperator, eigsh, svds
from scipy.spatial import KDTree, distance

from benchmarks.cache import cached


def counts(shape: tuple[int, int], per_row: int) -> scipy.sparse.csr_array:
    """Draw counts of words in documents: 50 topics, each with Zipf's law over the words."""
    rng, (m, n) = np.random.default_rng(0), shape
    rows = np.repeat(np.arange(m), per_row)
    ranks = ((n + 1) ** rng.random(len(rows))).astype(np.int64) - 1
    topics = np.where(rng.random(len(rows)) < 0.5, rng.zipf(1.3, m)[rows] % 50, 0)
    indices = rows.astype(np.int32), ((ranks + 397 * topics) % n).astype(np.int32)
    return scipy.sparse.csr_array((np.ones(len(rows)), indices), shape)


def kernel(size: int) -> np.ndarray:
    """Return a Gaussian kernel on random points in 8 dimensions."""
    points = np.random.default_rng(0).standard_normal((size, 8))
    return np.exp(-distance.cdist(points, points, "sqeuclidean") / 8)


def adjacency(size: int) -> scipy.sparse.csr_array:
    """Return the normalized adjacency of the 15 nearest neighbours in 20 clusters."""
    rng = np.random.default_rng(0)
    centres = 1.5 * rng.standard_normal((20, 6))
    points = centres[rng.integers(20, size=size)] + rng.standard_normal((size, 6))
    near = KDTree(points).query(points, 16)[1][:, 1:]
    edges = (
        np.repeat(np.arange(size, dtype=np.int32), 15),
        near.ravel().astype(np.int32),
    )
    W = scipy.sparse.csr_array((np.ones(near.size), edges), (size, size))
    W = W.maximum(W.T)
    D = scipy.sparse.diags_array(W.sum(axis=1) ** -0.5)
    return scipy.sparse.csr_array(D @ W @ D)


def network(dtype: str) -> tuple[Any, jax.Array]:
    """Return the loss of a 64-128-128-10 classifier on 1000 samples, and its parameters."""
    rng, sizes = np.random.default_rng(0), (64, 128, 128, 10)
    X = jnp.asarray(rng.standard_normal((1000, 64)) / np.arange(1, 65) ** 0.5, dtype)
    labels = jax.nn.one_hot(rng.integers(10, size=1000), 10, dtype=dtype)
    weights = [
        jnp.asarray(rng.standard_normal(shape) / shape[0] ** 0.5, dtype)
        for shape in itertools.pairwise(sizes)
    ]
    flat, unravel = ravel_pytree(weights)

    def loss(flat: jax.Array) -> jax.Array:
        first, second, last = unravel(flat)
        logits = jnp.tanh(jnp.tanh(X @ first) @ second) @ last
        return -(labels * jax.nn.log_softmax(logits)).sum(axis=1).mean()

    return loss, flat


def hessian_for_scipy(loss: Any, flat: jax.Array) -> LinearOperator:
    """Wrap the compiled product with a Hessian, linearized once."""
    product = jax.jit(jax.linearize(jax.grad(loss), flat)[1])
    return LinearOperator(
        2 * flat.shape, lambda v: np.array(product(v.ravel())), dtype=flat.dtype
    )


def centred(X: scipy.sparse.csr_array) -> LinearOperator:
    """Return `X` without its mean row."""
    mean = X.mean(axis=0)
    return LinearOperator(
        X.shape,
        lambda v: X @ v.ravel() - mean @ v.ravel(),
        lambda u: X.T @ u.ravel() - mean * u.sum(),
        dtype=X.dtype,
    )


def leading_values(
    name: str, A: Any, rank: int, which: str | None = None
) -> np.ndarray:
    """Return singular values, or magnitudes of eigenvalues, from ARPACK run to rounding."""

    def compute() -> np.ndarray:
        if which is None:
            return svds(A, rank, random_state=0, return_singular_vectors=False)
        return eigsh(A, rank, which=which, return_eigenvectors=False)

    return np.sort(np.abs(cached(f"leading-{name}-{rank}", compute)))[::-1]
