"""ResNet-18 as a plain function of its weights, and pictures to run it on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.matrices import UnavailableError
from benchmarks.race import explain

NAME, SIDE = "timm/resnet18.a1_in1k", 224
PHOTOGRAPHS = "astronaut", "chelsea", "coffee", "rocket"


def weights() -> dict[str, np.ndarray]:
    """Load the parameters by name, in torch's layout. The first use downloads the model."""
    try:
        from huggingface_hub import hf_hub_download
        from safetensors.numpy import load_file

        arrays = load_file(hf_hub_download(NAME, "model.safetensors"))
    except Exception as error:  # Each download library has exceptions of its own.
        raise UnavailableError(explain(error)) from error
    return {name: array for name, array in arrays.items() if array.ndim}


def crops(count: int) -> np.ndarray:
    """Return standardized random crops of scikit-image's photographs."""
    try:
        from skimage import data

        photographs = [getattr(data, name)() for name in PHOTOGRAPHS]
    except Exception as error:
        raise UnavailableError(explain(error)) from error
    rng, found = np.random.default_rng(0), []
    for i in range(count):
        picture = photographs[i % len(photographs)]
        top, left = (rng.integers(length - SIDE) for length in picture.shape[:2])
        found.append(picture[top : top + SIDE, left : left + SIDE] / 255)
    return ((np.array(found) - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]).astype(
        "f4"
    )


def logits(p: Any, x: jax.Array) -> jax.Array:
    """Return the scores of the classes, for pictures with their channels last."""

    def layer(convolution: str, norm: str, x: jax.Array, stride: int = 1) -> jax.Array:
        W = p[f"{convolution}.weight"]
        padding, axes = 2 * [(W.shape[-1] // 2,) * 2], ("NHWC", "OIHW", "NHWC")
        x = lax.conv_general_dilated(
            x, W, (stride, stride), padding, dimension_numbers=axes
        )
        gain = p[f"{norm}.weight"] * lax.rsqrt(p[f"{norm}.running_var"] + 1e-5)
        return (x - p[f"{norm}.running_mean"]) * gain + p[f"{norm}.bias"]

    x = jax.nn.relu(layer("conv1", "bn1", x, 2))
    edges = (0, 0), (1, 1), (1, 1), (0, 0)
    x = lax.reduce_window(x, -jnp.inf, lax.max, (1, 3, 3, 1), (1, 2, 2, 1), edges)
    for block in (f"layer{stage}.{i}" for stage in range(1, 5) for i in range(2)):
        stride = 2 if f"{block}.downsample.0.weight" in p else 1
        y = jax.nn.relu(layer(f"{block}.conv1", f"{block}.bn1", x, stride))
        if stride == 2:
            x = layer(f"{block}.downsample.0", f"{block}.downsample.1", x, 2)
        x = jax.nn.relu(x + layer(f"{block}.conv2", f"{block}.bn2", y))
    return x.mean((1, 2)) @ p["fc.weight"].T + p["fc.bias"]
