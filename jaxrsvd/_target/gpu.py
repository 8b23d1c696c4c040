"""The GPU. Its choices follow timings of single operations on an H100, with jax 0.11.2."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrsvd._jax.batching import is_sharded, with_vmap
from jaxrsvd._target import solvers
from jaxrsvd._target.base import Target

# cuSOLVER's batched `eigh` takes half the time for two matrices of width 128 that its
# other one takes for a single matrix, and a third more at 256.
PAIRED_WIDTH = 192


class Gpu(Target):
    """Products on tensor cores, and as little as can be for cuSOLVER."""

    def eigh(self, H: Array) -> tuple[Array, Array]:
        batched = jax.vmap(solvers.eigh)

        def paired(H: Array) -> tuple[Array, Array]:
            V, values = batched(jnp.stack([H, H]))
            return V[0], values[0]

        # On a mesh of CPUs a batch could hang, as `one_at_a_time` explains.
        pairs = len(H) <= PAIRED_WIDTH and not is_sharded(H)
        decompose = with_vmap(paired, batched) if pairs else solvers.eigh
        return solvers.checked_eigh(decompose, H)


GPU = Gpu(
    name="gpu",
    # Trying Triton's kernels on each product is nine tenths of a first call, and gains
    # nothing over cuBLAS here.
    compiler_options=(("xla_gpu_enable_triton_gemm", False),),
    mantissas=(10, 10),  # TF32.
)
