"""How the files here were made: `python write.py NAME`, with the release on the path.

| NAME | Commit | File |
|---|---|---|
| sketch | 5c547c8 | sketch_v1.npz |
| checkpoint | 49e8cff | checkpoint_v1.npz |
| high-rank | 49e8cff | high_rank_state_v1.npz |
| transformer | a5b27e7 | transformer_state_v1.npz |

Never write them again with a later release: they stand for what users have stored.
"""

import sys

import jax
import numpy as np
import optax

import jaxrsvd

KEY = jax.random.key(0)
# Of rank 2, and the same on any machine.
A = np.float32(np.add.outer(np.arange(12) % 5, np.arange(8) ** 2 % 7))


def optimizer(rank=2, **options):
    options |= {"key": KEY, "rank": rank, "update_every": 3}
    return jaxrsvd.optim.project_low_rank(optax.adam(0.1), **options)


def train(params, state, steps, **options):
    for _ in range(steps):
        gradient = {"w": params["w"] - A, "b": params["b"] - 1}
        updates, state = optimizer(**options).update(gradient, state, params)
        params = optax.apply_updates(params, updates)
    return params, state


def checkpoint(steps=2):
    params = {"w": np.zeros_like(A), "b": np.zeros(8, np.float32)}
    return {
        "compressed": jaxrsvd.nn.compress(KEY, {"w": A}, rank=2)[0],
        "adapted": jaxrsvd.nn.init_adapters(KEY, {"w": A, "b": A[0]}, 1),
        "training": train(params, optimizer().init(params), steps),
    }


def high_rank_training(steps=2, **options):
    """Train at a rank where the basis takes more numbers than it saves."""
    noise = np.float32(np.arange(A.size).reshape(A.shape) ** 3 % 11)
    params = {"w": noise, "b": np.zeros(8, np.float32)}
    return train(params, optimizer(7, **options).init(params), steps, rank=7, **options)


def transformer_training(params=None, state=None, steps=2, **options):
    """Train a table, norm scales and an attention kernel, which were all projected."""
    noise = np.float32(np.arange(12 * 8 * 6) ** 3 % 11)
    params = params or {
        "embedding": noise[:96].reshape(12, 8),
        "norm": {"scale": noise[:48].reshape(6, 8)},
        "query": {"bias": noise[:48].reshape(8, 6), "kernel": noise.reshape(12, 8, 6)},
    }
    state = state or optimizer(**options).init(params)
    for _ in range(steps):
        updates, state = optimizer(**options).update(params, state, params)
        params = optax.apply_updates(params, updates)
    return params, state


def by_path(tree):
    """Name each array by its path, as orbax and Flax do."""
    return {jax.tree_util.keystr(p): x for p, x in jax.tree.leaves_with_path(tree)}


if __name__ == "__main__":
    if sys.argv[1] == "sketch":
        sketch = jaxrsvd.StreamingSketch.create(KEY, A.shape, 2)
        sketch.add_rows(0, A[:7]).save("sketch_v1.npz")
    elif sys.argv[1] == "high-rank":
        tree = high_rank_training()
        later = train(*tree, 1, rank=7)[0]["w"]
        np.savez("high_rank_state_v1.npz", next_weight=later, **by_path(tree))
    elif sys.argv[1] == "transformer":
        tree = transformer_training()
        later = transformer_training(*tree, 1)[0]["query"]["kernel"]
        np.savez_compressed(
            "transformer_state_v1.npz", next_weight=later, **by_path(tree)
        )
    else:
        tree = checkpoint()
        later = train(*tree["training"], 1)[0]["w"]
        np.savez("checkpoint_v1.npz", next_weight=later, **by_path(tree))
