"""A dense layer whose kernel is a pair of thin factors."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxrsvd import LowRank, as_operator
from jaxrsvd._checks import check_flag, check_integer, check_key, check_rank
from jaxrsvd._jax.dtypes import working_dtype
from jaxrsvd._operators.entry import compiled


def init_dense(
    key: Array,
    in_features: int,
    out_features: int,
    rank: int,
    *,
    use_bias: bool = True,
    dtype: DTypeLike = jnp.float32,
) -> dict[str, Any]:
    """Draw the parameters of a low-rank dense layer.

    The factors are Gaussian, with equal expected norms. The entries of their product have
    variance 1 / `in_features`, as in LeCun's initialisation, whatever the rank.

    Args:
        key: A PRNG key.
        in_features: The length of an input.
        out_features: The length of an output.
        rank: The inner dimension, from 1 to the smaller of the two.
        use_bias: Whether the layer has a bias, which starts at zero.
        dtype: The floating type of the parameters.

    Returns:
        A dictionary of "kernel", a `LowRank` of shape (in_features, out_features), and
        "bias" if there is one.

    Examples:
        >>> layer = jaxrsvd.nn.init_dense(key, 64, 32, 4)
        >>> layer["kernel"].left.shape, layer["kernel"].right.shape, layer["bias"].shape
        ((64, 4), (4, 32), (32,))
    """
    key = check_key(key, "init_dense(key, in_features, out_features, rank)")
    m = check_integer(in_features, "in_features", 1)
    n = check_integer(out_features, "out_features", 1)
    rank = check_rank(rank, (m, n))
    if not jnp.issubdtype(dtype, jnp.inexact):
        raise TypeError(f"`dtype` must be a floating type, but got {jnp.dtype(dtype)}.")

    def draw(key: Array, length: int) -> Array:
        # Normal numbers drawn directly in a narrow type are coarse and biased.
        X = jax.random.normal(key, (length, rank), working_dtype(dtype))
        return (X * math.sqrt(math.sqrt(n / rank) / length)).astype(dtype)

    first, second = jax.random.split(key)
    params: dict[str, Any] = {"kernel": LowRank(draw(first, m), draw(second, n).T)}
    if check_flag(use_bias, "use_bias"):
        params["bias"] = jnp.zeros(n, dtype)
    return params


@compiled
def apply_dense(params: Mapping[str, Any], x: ArrayLike) -> Array:
    """Return `x @ kernel + bias`, without forming the kernel.

    Args:
        params: As from `init_dense`. The kernel may also be an array or any operator, so a
            layer still applies after `decompress` or `attach_adapters`.
        x: Inputs of shape (..., in_features).

    Returns:
        Outputs of shape (..., out_features), in at least float32.

    Examples:
        >>> layer = jaxrsvd.nn.init_dense(key, 64, 32, 4)
        >>> jaxrsvd.nn.apply_dense(layer, jnp.ones((5, 7, 64))).shape
        (5, 7, 32)
    """
    if not isinstance(params, Mapping) or set(params) - {"bias"} != {"kernel"}:
        found = list(params) if isinstance(params, Mapping) else "no dictionary"
        raise TypeError(
            "`params` must be a dictionary of 'kernel' and perhaps 'bias', as from "
            f"`init_dense`, but got {found}. The call is `apply_dense(params, x)`."
        )
    kernel, bias = as_operator(params["kernel"]), params.get("bias")
    if kernel.batch_shape:
        raise ValueError(
            f"The kernel is a stack of {kernel.batch_shape} layers. Apply them with "
            "`jax.lax.scan` or `jax.vmap`."
        )
    y = jnp.asarray(x) @ kernel
    if bias is None:
        return y
    if bias.shape != y.shape[-1:]:
        raise ValueError(f"The bias needs shape {y.shape[-1:]}, but has {bias.shape}.")
    dtype = working_dtype(y.dtype, bias.dtype)
    return y.astype(dtype) + jnp.broadcast_to(bias.astype(dtype), y.shape)
