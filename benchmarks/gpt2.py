"""DistilGPT2 as a plain function of its weights, and text to run it on."""

from pydoc_data.topics import topics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.matrices import UnavailableError
from benchmarks.race import explain

NAME, LAYERS, HEADS, CONTEXT = "distilbert/distilgpt2", 6, 12, 256


def weights() -> dict[str, np.ndarray]:
    """Load the parameters by name. The first use downloads the model."""
    try:
        from huggingface_hub import hf_hub_download
        from safetensors.numpy import load_file

        arrays = load_file(hf_hub_download(NAME, "model.safetensors"))
    except Exception as error:  # Each download library has exceptions of its own.
        raise UnavailableError(explain(error)) from error
    named = {name.removeprefix("transformer."): array for name, array in arrays.items()}
    return {
        name: array for name, array in named.items() if array.ndim <= 2
    }  # Not the masks.


def passages() -> np.ndarray:
    """Return Python's help topics as rows of tokens, in a fixed random order."""
    try:
        from huggingface_hub import hf_hub_download
        from tokenizers import Tokenizer

        tokenizer = Tokenizer.from_file(hf_hub_download(NAME, "tokenizer.json"))
    except Exception as error:
        raise UnavailableError(explain(error)) from error
    paragraphs = dict.fromkeys(
        "\n\n".join(topics.values()).split("\n\n")
    )  # Some repeat.
    prose = [text for text in paragraphs if text[:1].isalpha() and len(text) > 200]
    tokens = tokenizer.compile().encode(" ".join(" ".join(prose).split())).ids
    rows = np.reshape(tokens[: len(tokens) // CONTEXT * CONTEXT], (-1, CONTEXT))
    return np.random.default_rng(0).permutation(rows)


def hidden(p: Any, tokens: jax.Array) -> jax.Array:
    """Return the last hidden states for rows of tokens."""

    def norm(name: str, x: jax.Array) -> jax.Array:
        x = jax.nn.standardize(x, epsilon=1e-5)
        return x * p[f"{name}.weight"] + p[f"{name}.bias"]

    def dense(name: str, x: jax.Array) -> jax.Array:
        return x @ p[f"{name}.weight"] + p[f"{name}.bias"]

    x = p["wte.weight"][tokens] + p["wpe.weight"][: tokens.shape[1]]
    for block in (f"h.{i}" for i in range(LAYERS)):
        qkv = dense(f"{block}.attn.c_attn", norm(f"{block}.ln_1", x))
        q, k, v = jnp.split(qkv.reshape(*tokens.shape, 3 * HEADS, -1), 3, axis=2)
        mixed = jax.nn.dot_product_attention(q, k, v, is_causal=True)
        x += dense(f"{block}.attn.c_proj", mixed.reshape(x.shape))
        wide = jax.nn.gelu(dense(f"{block}.mlp.c_fc", norm(f"{block}.ln_2", x)))
        x += dense(f"{block}.mlp.c_proj", wide)
    return norm("ln_f", x)


def loss(p: Any, tokens: jax.Array) -> jax.Array:
    """Return the mean cross-entropy of each next token, in nats."""
    logits = hidden(p, tokens)[:, :-1] @ p["wte.weight"].T
    return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, 1:]).mean()
