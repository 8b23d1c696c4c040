"""Treat weights of one shape as a batch, so that their work is compiled only once."""

import collections
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrsvd._target.choice import target

K = TypeVar("K")

# The most entries in a group, in units of `target().block`: 32 MiB of float32 on a CPU,
# 2 GiB on an accelerator. Larger groups would compile less, but take more memory to stack.
GROUP_BLOCKS = 8
# A weight above this share of a block is not batched: copying it costs more than is saved.
LARGEST_SHARE = 1 / 4


def groups(
    arrays: Mapping[K, Sequence[Array]], kinds: Mapping[K, Hashable] | None = None
) -> Iterator[list[K]]:
    """Group the names whose arrays agree in shape, dtype and sharding, and in any `kinds`.

    The first array of each name is its largest, and sets how many names fit in a group.
    """
    alike = collections.defaultdict(list)
    for name, operands in arrays.items():
        alike[kinds and kinds[name], *map(jax.typeof, operands)].append(name)
    block = target().block
    for names in alike.values():
        size = arrays[names[0]][0].size
        limit = GROUP_BLOCKS * block // size if size <= LARGEST_SHARE * block else 1
        length = math.ceil(len(names) / math.ceil(len(names) / limit))  # Equal parts.
        yield from (names[i : i + length] for i in range(0, len(names), length))


def map_stacked(function: Callable, *arguments: Sequence) -> list:
    """Return `list(map(function, *arguments))`, computed by one call under `vmap`."""
    count = len(arguments[0])
    if count == 1:  # A stack would be a copy, and would rule out LAPACK's QR.
        return list(map(function, *arguments))
    results = jax.vmap(function)(*map(jnp.stack, arguments))
    pairs = np.array([(i, (i + 1) % count) for i in range(count)], np.int32)
    return [_first_of(results, pair) for pair in pairs]


@jax.jit
def _first_of(stacks: Any, pair: Array) -> Any:
    """Return the member `pair[0]` of each stack, by a kernel that all members share.

    XLA compiles a new kernel for each constant offset, which takes 25 ms on a CPU. It
    leaves two different indices as a run-time operand, so `pair[1]` is a dummy index.
    """
    return jax.tree.map(lambda stack: stack[pair][0], stacks)
