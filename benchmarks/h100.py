"""Compile the library for an H100 on a machine with no GPU, and check its programs.

`python -m benchmarks.h100 [part parts]` needs the `cuda-compiler` extra, in an environment
of its own. XLA's GPU compiler fuses, lays out and allocates as it would for the device, so
the counts are those of a real call. Nothing runs, so they are not times.
"""

import functools
import itertools
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import topologies

import jaxrsvd
from benchmarks.hlo import shortest_path
from jaxrsvd._jax.rules import tuning
from jaxrsvd._target.gpu import GPU, gpu_target

# An H100 SXM, as XLA describes a device.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
TYPES = ("float32", "bfloat16", "float64", "complex64", "complex128")
# At this side and rank, all the panels of a call are small beside one copy of the matrix.
SIDE, RANK = 65536, 8


class Case(NamedTuple):
    """A function of a key and a matrix, and upper limits for its compiled program.

    `waits` counts the host's waits for the device. `written` (bytes that kernels write)
    and `held` (temporary memory) are in multiples of the matrix's size.
    """

    name: str
    function: Callable
    matrix: Any
    waits: float = math.inf
    kernels: float = math.inf
    written: float = math.inf
    held: float = math.inf
    capability: str = "9.0"


def dense(dtype: str, *shape: int) -> Any:
    """Describe an array as an operator."""
    return jax.eval_shape(jaxrsvd.as_operator, jax.ShapeDtypeStruct(shape, dtype))


def sparse(dtype: str, side: int, entries: int) -> Any:
    """Describe a square sparse operator."""
    # The example has 3 entries and 4 pointers.
    example = jaxrsvd.as_operator(scipy.sparse.eye_array(3, dtype=dtype))
    lengths = {3: entries, 4: side + 1}
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((lengths[len(leaf)],), leaf.dtype), example
    )


def gradient(function: Callable) -> Callable:
    """Return the gradient in the matrix of a sum over all that `function` gives."""

    def loss(key: jax.Array, A: Any) -> Any:
        return sum(leaf.real.sum() for leaf in jax.tree.leaves(function(key, A)))

    return jax.grad(loss, argnums=1, allow_int=True)


def budgets() -> Iterator[Case]:
    """Yield the programs that have a limit on their waits, kernels or memory."""
    square, large = dense("float32", 4096, 4096), dense("float32", 32768, 32768)
    svd, pca = (functools.partial(f, rank=100) for f in (jaxrsvd.svd, jaxrsvd.pca))
    yield Case("svd", functools.partial(jaxrsvd.svd, rank=50), square, 12, 220)
    yield Case("svd", svd, large, 14, 320, written=1, held=0.6)  # It has 8 iterations.
    yield Case("pca", pca, large, kernels=500, written=2, held=0.7)

    def right_factor(key: jax.Array, A: Any) -> jax.Array:
        return jaxrsvd.low_rank(key, A, 32, finder=jaxrsvd.ChebyshevIteration()).right

    yield Case("gradient of low_rank", gradient(right_factor), square, 22, 650)
    # Neither a batch nor a matrix that fills the device gets a bfloat16 copy.
    yield Case("svd", svd, dense("float32", 2, 32768, 32768), held=0.1)
    yield Case("svd", svd, dense("float32", 131072, 98304), held=0.1)
    narrow = dense("bfloat16", 32768, 32768)
    yield Case("svd at capability 7.5", svd, narrow, held=0.5, capability="7.5")
    huge = sparse("float32", 2**20, 15 * 10**8)
    yield Case(
        "product", lambda _, A: A @ jnp.ones((2**20, 32), A.dtype), huge, held=0.6
    )


def grid() -> Iterator[Case]:
    """Yield each main function and its gradient in each type, dense, batched or sparse.

    By default `low_rank` runs the solver, and so does a sparse matrix.
    """
    functions: dict[str, Callable] = {
        name: functools.partial(getattr(jaxrsvd, name), rank=RANK)
        for name in ("svd", "eigh", "pca", "low_rank", "nystrom")
    }
    cases = itertools.product(enumerate(functions), enumerate(TYPES), (False, True))
    for (row, name), (column, dtype), is_gradient in cases:
        function = gradient(functions[name]) if is_gradient else functions[name]
        name = f"gradient of {name}" if is_gradient else name
        storage = (row + column + is_gradient) % 3
        if storage == 2 and dtype != "bfloat16":  # SciPy has no such type.
            yield Case(name, function, sparse(dtype, SIDE, 2**22))
            continue
        shape = (2, SIDE, SIDE) if storage == 1 else (SIDE, SIDE)
        # A gradient is as large as the matrix, and for bfloat16 is formed in float32. PCA
        # and Nyström sum several such terms. A copy in each product would make over 20.
        copies = 4 * is_gradient * (1 + (dtype == "bfloat16"))
        copies += 5 * (name in ("gradient of pca", "gradient of nystrom"))
        # The variances of complex columns store their deviations once, a block at a time.
        copies += name == "pca" and dtype.startswith("complex")
        held = math.inf if is_gradient else 0.1
        matrix = dense(dtype, *shape)
        yield Case(name, function, matrix, written=copies + 0.9, held=held)


@functools.cache
def _device(capability: str) -> Any:
    major, minor = capability.split(".")
    fields = " ".join(f"{name}: {value}" for name, value in H100.items())
    fields += f" cuda_compute_capability {{ major: {major} minor: {minor} }}"
    config = f'platform_name: "CUDA" gpu_device_info {{ {fields} }}'
    config += " dnn_version_info { major: 9 }"
    return topologies.get_topology_desc(
        capability, "cuda", target_config=config, topology="1x1x1"
    ).devices[0]


def compile_case(case: Case) -> Any:
    """Compile a case as a direct call would be."""
    sharding = jax.sharding.SingleDeviceSharding(_device(case.capability))
    arguments = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding),
        (jax.random.key(0), case.matrix),
    )
    # Optimizing the machine code takes time, and changes no count.
    options = dict(GPU.compiler_options, xla_gpu_disable_gpuasm_optimizations=True)
    program = jax.jit(case.function, compiler_options=options)
    with tuning(gpu_target(case.capability, GPU.memory)):
        return program.lower(*arguments).compile()


def check(case: Case) -> bool:
    """Print the counts of a case, and tell whether they are within its limits."""
    compiled, values = compile_case(case), jax.tree.leaves(case.matrix)[0]
    size = math.prod(values.shape) * np.dtype(values.dtype).itemsize
    waits, kernels, written = shortest_path(compiled.as_text())
    held = compiled.memory_analysis().temp_size_in_bytes
    counts = {"waits": waits, "kernels": kernels}
    counts |= {"written": written / size, "held": held / size}
    over = [name for name, count in counts.items() if count > getattr(case, name)]
    print(
        f"{case.name}, {type(case.matrix).__name__} {values.dtype}{list(values.shape)}:",
        ", ".join(f"{name} {count:.4g}" for name, count in counts.items()),
        *(f"FAILED: {name} may be {getattr(case, name)}" for name in over),
        flush=True,
    )
    return not over


def main(part: int = 1, parts: int = 1) -> int:
    """Check every case, or one part of them, and return the number that failed."""
    jax.config.update("jax_platforms", "cpu")
    with jax.enable_x64():
        every = enumerate([*budgets(), *grid()])
        # A part takes pairs of cases, since every second one is a slow gradient.
        cases = [case for index, case in every if index // 2 % parts == part - 1]
    outcomes = []
    for case in cases:
        dtype = jax.tree.leaves(case.matrix)[0].dtype
        with jax.enable_x64(jnp.finfo(dtype).bits == 64):
            outcomes.append(check(case))
    print(f"h100: {sum(outcomes)} passed, {outcomes.count(False)} failed")
    return outcomes.count(False)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
