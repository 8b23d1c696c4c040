"""A small transformer that predicts the next byte of Python's help topics."""

from pydoc_data.topics import topics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

WIDTH, LAYERS, HEADS, CONTEXT = 64, 2, 4, 32
SHAPES = {"qkv": (1, 3), "out": (1, 1), "up": (1, 4), "down": (4, 1)}


def passages() -> np.ndarray:
    """Return rows of bytes that do not overlap, in a fixed random order."""
    text = " ".join(" ".join(dict.fromkeys(topics.values())).split())
    data = np.frombuffer(text.encode("ascii", "ignore"), np.uint8).astype(np.int32)
    rows = data[: len(data) - len(data) % (CONTEXT + 1)].reshape(-1, CONTEXT + 1)
    return np.random.default_rng(0).permutation(rows)


def init(seed: int) -> dict[str, np.ndarray]:
    """Draw the weights. The paths of those in the blocks begin with a digit."""
    shapes = {"bytes": (128, WIDTH), "places": (CONTEXT, WIDTH), "head": (WIDTH, 128)}
    for layer in range(LAYERS):
        shapes |= {
            f"{layer}.{name}": (WIDTH * m, WIDTH * n) for name, (m, n) in SHAPES.items()
        }
    rng = np.random.default_rng(seed)
    return {
        name: 0.05 * rng.standard_normal(shape, "f4") for name, shape in shapes.items()
    }


def loss(p: Any, rows: Any) -> jax.Array:
    """Return the mean cross-entropy of each next byte, in nats."""
    x, norm = p["bytes"][rows[:, :-1]] + p["places"][None], jax.nn.standardize
    for layer in range(LAYERS):
        qkv = (norm(x) @ p[f"{layer}.qkv"]).reshape(*x.shape[:2], 3 * HEADS, -1)
        mixed = jax.nn.dot_product_attention(*jnp.split(qkv, 3, 2), is_causal=True)
        x += mixed.reshape(x.shape) @ p[f"{layer}.out"]
        x += jax.nn.relu(norm(x) @ p[f"{layer}.up"]) @ p[f"{layer}.down"]
    chances = jax.nn.log_softmax(norm(x) @ p["head"])
    return -jnp.take_along_axis(chances, rows[:, 1:, None], -1).mean()
