"""Every use of `jax.experimental.sparse`, which is no longer developed."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.experimental import sparse


def is_jax_sparse(A: object) -> bool:
    return isinstance(A, sparse.BCOO | sparse.BCSR)


def coordinates(A: Any) -> tuple[Array, Array, Array]:
    """Return the values, rows and columns of a BCOO or BCSR, with its batch axes.

    Padding comes back as entries outside the matrix.
    """
    batch = A.shape[:-2]
    if isinstance(A, sparse.BCSR):
        A = A.to_bcoo()
    if (A.n_batch, A.n_dense) != (len(batch), 0):
        A = sparse.bcoo_update_layout(
            A, n_batch=len(batch), n_dense=0, on_inefficient=None
        )
    indices = A.indices
    if batch:
        indices = jnp.broadcast_to(indices, (*batch, A.nse, 2))
    values = jnp.broadcast_to(A.data, (*batch, A.nse))
    return values, indices[..., 0], indices[..., 1]


def native_csr_product(
    values: Array, columns: Array, pointers: Array, X: Array
) -> Array:
    """Multiply a CSR matrix by a block with JAX's own kernel for a CPU."""
    A = sparse.BCSR((values, columns, pointers), shape=(len(pointers) - 1, len(X)))
    return sparse.bcsr_dot_general(A, X, dimension_numbers=(((1,), (0,)), ((), ())))
