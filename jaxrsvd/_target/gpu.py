"""The GPU. Its choices follow timings of single operations on an H100, with jax 0.11.2."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrsvd._jax.batching import is_sharded, with_vmap
from jaxrsvd._target import solvers
from jaxrsvd._target.base import Target

# At width 128, cuSOLVER's batched `eigh` solves two matrices in half the time that the
# unbatched routine takes for one. At 256 it takes a third longer. So up to this width, a
# single matrix is solved in a batch of two.
PAIRED_WIDTH = 192


class Gpu(Target):
    """Products run on tensor cores, and cuSOLVER gets as little work as possible."""

    def eigh(self, H: Array) -> tuple[Array, Array]:
        # If H is sharded, `_unbatched_eigh` would gather the batch, and `_paired_eigh`
        # could hang on CPU devices.
        if is_sharded(H):
            decompose = solvers.eigh
        elif jnp.iscomplexobj(H):
            decompose = _unbatched_eigh
        elif len(H) <= PAIRED_WIDTH:
            decompose = with_vmap(_paired_eigh, jax.vmap(solvers.eigh))
        else:
            decompose = solvers.eigh
        return solvers.checked_eigh(decompose, H)


def _paired_eigh(H: Array) -> tuple[Array, Array]:
    """Batch H with a copy in reversed index order, the fallback if H itself gives NaN."""
    V, values = jax.vmap(solvers.eigh)(jnp.stack([H, H[::-1, ::-1]]))
    failed = jnp.isnan(V[0] + values[:1]).any()
    return jnp.where(failed, V[1, ::-1], V[0]), jnp.where(failed, values[1], values[0])


# For a complex batch, cuSOLVER 11.7.1 is reported to give vectors that are not orthonormal.
def _unbatched_eigh(H: Array) -> tuple[Array, Array]:
    return with_vmap(solvers.eigh, functools.partial(lax.map, _unbatched_eigh))(H)


GPU = Gpu(
    name="gpu",
    # Autotuning Triton's kernels for each product takes nine tenths of a first call, and
    # gains nothing over cuBLAS here.
    compiler_options=(("xla_gpu_enable_triton_gemm", False),),
    mantissas=(10, 10),  # TF32.
    copied_from=2**25,
    memory=60 * 2**30,  # The share of an H100 that JAX takes.
)


def gpu_target(capability: str, memory: int) -> Target:
    """Return the target for a card of this compute capability, with `memory` bytes."""
    if capability.partition(".")[0] not in ("5", "6", "7"):
        return dataclasses.replace(GPU, memory=memory)
    # Older cards lack TF32 and bfloat16, and XLA would cast all of A in each product.
    return dataclasses.replace(
        GPU, steering=lax.Precision.HIGHEST, multiplies_bfloat16=False
    )


@functools.cache
def installed_gpu() -> Target:
    """Return the target for this machine's first GPU, or for an H100 if it has none."""
    try:
        device = jax.local_devices(backend="gpu")[0]
    except RuntimeError:
        return GPU
    memory = (device.memory_stats() or {}).get("bytes_limit", 0)
    return gpu_target(getattr(device, "compute_capability", ""), memory)
