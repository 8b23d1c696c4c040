"""Truncated SVDs on a GPU by torch, cuSOLVER and CuPy, in the form of `solvers.py`.

They read a JAX array in place, and each call waits for its result.
"""

import ctypes
import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

from benchmarks.race import Call

REAL_32 = 0  # CUDA_R_32F


def pytorch(A: jax.Array, rank: int, *, tf32: bool, **setting: int) -> Call:
    """Prepare `torch.svd_lowrank`, with or without TF32 products."""
    import torch

    tensor = torch.from_dlpack(A)
    return lambda seed: _finished(_lowrank(tensor, rank, seed, tf32, **setting))


def pytorch_gradient(A: jax.Array, rank: int, *, tf32: bool, **setting: int) -> Call:
    """Prepare the gradient of an approximation's sum, and its right factor."""
    import torch

    tensor = torch.from_dlpack(A).clone().requires_grad_()

    def call(seed: int) -> Any:
        U, S, V = _lowrank(tensor, rank, seed, tf32, **setting)
        right = (V * S).T
        (gradient,) = torch.autograd.grad(U.sum(0) @ right.sum(1), tensor)
        return _finished((gradient, right.detach()))

    return call


def gesvdr(A: jax.Array, rank: int, iterations: int, oversample: int) -> Call:
    """Prepare cuSOLVER's randomized SVD of a float32 matrix. It takes no seed."""
    import torch

    solver, session = _cusolver()
    entries = torch.from_dlpack(A).clone()  # It may overwrite them.
    columns, rows = A.shape  # cuSOLVER reads by columns, and so sees the transpose.
    S = entries.new_zeros(min(A.shape))
    U, V = (entries.new_zeros(rank + oversample, n) for n in (rows, columns))

    def matrix(tensor: Any) -> tuple:
        return REAL_32, _address(tensor), ctypes.c_int64(tensor.shape[1])

    problem = (
        *session,
        *2 * [ctypes.c_char(b"S")],  # Both sets of vectors.
        *map(ctypes.c_int64, (rows, columns, rank, oversample, iterations)),
        *(*matrix(entries), REAL_32, _address(S), *matrix(U), *matrix(V), REAL_32),
    )
    on_device, on_host = ctypes.c_size_t(), ctypes.c_size_t()
    sizes = ctypes.byref(on_device), ctypes.byref(on_host)
    _check(solver.cusolverDnXgesvdr_bufferSize(*problem, *sizes))
    space = entries.new_empty(on_device.value + 1, dtype=torch.uint8)
    host_space = ctypes.create_string_buffer(on_host.value + 1)
    info = entries.new_zeros(1, dtype=torch.int32)

    def call(_: int) -> Any:
        work = _address(space), on_device, host_space, on_host, _address(info)
        _check(solver.cusolverDnXgesvdr(*problem, *work))
        return _finished((V, S[:rank], U, entries))

    return call


def cupy_svds(A: Any, rank: int, tol: float) -> Call:
    """Prepare CuPy's `svds`, for a JAX array or a SciPy sparse matrix."""
    import cupy
    from cupyx.scipy.sparse import csr_matrix
    from cupyx.scipy.sparse.linalg import svds

    is_sparse = scipy.sparse.issparse(A)
    A = csr_matrix(scipy.sparse.csr_matrix(A)) if is_sparse else cupy.from_dlpack(A)

    def call(seed: int) -> Any:
        cupy.random.seed(seed)
        factors = svds(A, rank, tol=tol)
        cupy.cuda.runtime.deviceSynchronize()
        return factors

    return call


def on_host(X: Any) -> np.ndarray:
    """Return an array of JAX, torch or CuPy in double precision."""
    if hasattr(X, "cpu"):
        X = X.cpu().numpy()
    return np.asarray(X.get() if hasattr(X, "get") else X, float)


def _lowrank(
    tensor: Any, rank: int, seed: int, tf32: bool, iterations: int, oversample: int
) -> tuple:
    import torch

    torch.backends.cuda.matmul.allow_tf32 = tf32
    # `torch.manual_seed` would visit every kind of device, on the clock.
    (torch.cuda if tensor.is_cuda else torch.default_generator).manual_seed(seed)
    factors = torch.svd_lowrank(tensor, rank + oversample, iterations)
    return tuple(factor[..., :rank] for factor in factors)


def _finished(tensors: tuple) -> tuple:
    import torch

    if tensors[0].is_cuda:
        torch.cuda.synchronize()
    return tensors


@functools.cache
def _cusolver() -> tuple[ctypes.CDLL, tuple]:
    """Return the copy of cuSOLVER that is loaded already, with a handle and parameters."""
    import torch

    torch.linalg.svdvals(torch.eye(64, device="cuda"))  # It loads on first use.
    mapped = Path("/proc/self/maps").read_text().split()
    solver = ctypes.CDLL(next(word for word in mapped if "libcusolver.so" in word))
    handle, parameters = ctypes.c_void_p(), ctypes.c_void_p()
    _check(solver.cusolverDnCreate(ctypes.byref(handle)))
    _check(solver.cusolverDnCreateParams(ctypes.byref(parameters)))
    return solver, (handle, parameters)


def _address(tensor: Any) -> ctypes.c_void_p:
    return ctypes.c_void_p(tensor.data_ptr())


def _check(status: int) -> None:
    if status:
        raise RuntimeError(f"cuSOLVER returned status {status}")
