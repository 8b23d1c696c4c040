"""Time the default `svd` after a pause and back to back, once for each line of input.

It runs as a script, so that each version of the package has a process of its own.
"""

import json
import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxrsvd

PAUSE, IN_A_ROW = 0.3, 3


def stage_a(key: jax.Array, A: jax.Array, rank: int) -> tuple:
    """Find the subspace as `svd` does, and stop before the Rayleigh-Ritz step."""
    from jaxrsvd._finders.base import project
    from jaxrsvd._finders.default import default_finder

    operator = jaxrsvd.as_operator(A)
    operator = operator.H if A.shape[0] > A.shape[1] else operator
    return project(default_finder(operator, rank), key, operator, rank)


def seconds(call: Callable[[], object]) -> float:
    """Time one call."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def main(path: str, rank: int, is_whole: bool) -> None:
    """Print the two times, and the values, as a line of JSON."""
    entries = np.load(path)
    jax.config.update("jax_enable_x64", entries.dtype == np.float64)
    A, key = jax.device_put(entries), jax.random.key(0)
    factor = jax.jit(jaxrsvd.svd if is_whole else stage_a, static_argnums=2)
    values = factor(key, A, rank)[1].tolist() if is_whole else []
    X = jax.numpy.ones((A.shape[1], rank), A.dtype)
    jax.block_until_ready((factor(key, A, rank), A @ X))
    for _ in sys.stdin:
        time.sleep(PAUSE)
        times = []
        for _ in range(1 + IN_A_ROW):
            times.append(seconds(lambda: factor(key, A, rank)))
            jax.block_until_ready(A @ X)  # The user's own work.
        print(json.dumps([times[0], np.median(times[1:]), values]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3] == "whole")
