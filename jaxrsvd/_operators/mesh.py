"""Run a factorization on a mesh with Explicit axes.

The algorithms are written for one device, and the compiler partitions them. Explicit axes
would demand a stated layout for every product, so they are made Auto for the call, and the
results get the layout of the matrix that they came from.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec, auto_axes

from jaxrsvd._operators.base import Operator

R = TypeVar("R")

# The result fields that are sharded like the rows of A, and like its columns. The
# name "" stands for a result that is a bare array.
ALONG_ROWS = ("", "U", "Q", "X", "left", "factor", "eigenvectors")
ALONG_COLUMNS = ("Vh", "X", "right", "components", "mean", "scale")


def on_mesh(function: Callable[[dict], R], arguments: dict, matrix: Any) -> R:
    """Call `function(arguments)`, and lay its results out like `matrix`."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
    meshes.insert(0, jax.sharding.get_abstract_mesh())
    mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[0])
    if not mesh.explicit_axes:  # Enter the mesh, so that new arrays' types carry it.
        with jax.sharding.use_abstract_mesh(mesh):
            return function(arguments)

    is_operator = isinstance(matrix, Operator)
    *batch, rows, columns = (
        matrix._layout() if is_operator else jax.typeof(matrix).sharding.spec
    )
    with jax.sharding.use_abstract_mesh(mesh):
        if any(batch) and not (rows or columns or mesh.auto_axes):
            # Each device then iterates on its own matrices, with no communication.
            specs = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, arguments)
            by_batch = PartitionSpec(*batch)
            return jax.shard_map(
                function, in_specs=(specs,), out_specs=by_batch, check_vma=False
            )(arguments)

        def place(path: tuple, leaf: Any) -> NamedSharding:
            name = getattr(path[-1], "name", None) if path else ""
            spec, height = (
                [None] * (leaf.ndim - len(batch)),
                leaf.shape[len(batch) : -1],
            )
            if name in ALONG_ROWS and height == matrix.shape[-2:-1]:
                spec[-2] = rows
            if name in ALONG_COLUMNS and leaf.shape[-1] == matrix.shape[-1]:
                spec[-1] = columns
            return NamedSharding(mesh, PartitionSpec(*batch, *spec))

        # The `jit` lets `eval_shape` and the real call share one trace.
        run = functools.partial(
            auto_axes(jax.jit(function), axes=mesh.explicit_axes), arguments
        )
        shapes = jax.eval_shape(lambda: run(out_sharding=PartitionSpec()))
        return run(out_sharding=jax.tree.map_with_path(place, shapes))
