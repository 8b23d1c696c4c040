"""Every driver and its gradient lower for GPUs and TPUs. Nothing is run on either."""

import re

import jax
import numpy as np
import pytest
from jax.experimental import sparse

import jaxrsvd
from tests.support import DRIVERS, KEY, floats

N = 140  # Wider than every default basis, so that no finder takes its exact shortcut.


@pytest.mark.parametrize("name", DRIVERS)
def test_programs_are_device_neutral_and_ask_for_full_precision(name):
    def loss(array, values, indices, captured):
        closure = jaxrsvd.LinearOperator((N, N), lambda x: captured @ x)
        stored = jaxrsvd.as_operator(sparse.BCOO((values, indices), shape=(N, N)))
        A = jaxrsvd.as_operator(array) + stored + closure
        return sum(x.sum() for x in floats(DRIVERS[name](KEY, A, 3)))

    square = np.zeros((N, N), np.float32)
    arguments = square, square[0], np.zeros((N, 2), np.int32), square
    # Differentiation replaces some fast paths, so the plain call is lowered too.
    both = jax.jit(lambda *a: (loss(*a), jax.grad(loss, (0, 1, 3))(*a)))
    with jax.default_matmul_precision("bfloat16"):
        text = jax.export.export(both, platforms=("cuda", "tpu"))(
            *arguments
        ).mlir_module()

    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not [
        target for target in targets if re.search("lapack|cpu|callback", target)
    ]
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
