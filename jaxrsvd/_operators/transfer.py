"""Copy a NumPy array to the device."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# The CPU backend adopts a buffer that starts at a multiple of this, and copies any other.
ALIGNMENT = 64
# From this many bytes on, NumPy asks for huge pages, which are far quicker to fill.
LARGE = 2**22


def to_device(A: np.ndarray) -> Array:
    """Return a copy that later changes to `A` do not reach.

    On a CPU this takes a third of the time of `jnp.asarray`, which copies twice.
    """
    one_cpu = jax.default_backend() == "cpu" and jax.sharding.get_abstract_mesh().empty
    if A.nbytes < LARGE or not A.flags.c_contiguous or not one_cpu:
        return jnp.asarray(A)
    memory = np.empty(A.nbytes + ALIGNMENT, np.uint8)
    copy = np.ndarray(A.shape, A.dtype, memory, -memory.ctypes.data % ALIGNMENT)
    copy[...] = A
    return jnp.asarray(jax.device_put(copy))
