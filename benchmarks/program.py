"""Measure a compiled JAX program without running it."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Program(NamedTuple):
    """The cost of a program apart from its running time.

    Attributes:
        compile_seconds: The time to trace, lower and compile it.
        temporary_bytes: Its memory beyond arguments and results; NaN if the backend
            does not say.
    """

    compile_seconds: float
    temporary_bytes: float


def measure_program(function: Callable[..., Any], *arguments: Any) -> Program:
    """Compile `function` afresh for `arguments`, which may be shapes and dtypes."""
    jax.clear_caches()
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    seconds = time.perf_counter() - start
    memory = compiled.memory_analysis()
    return Program(seconds, memory.temp_size_in_bytes if memory else math.nan)
