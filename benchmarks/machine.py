"""Describe the software and hardware that a measurement was made on."""

import os
import platform
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import jax

import jaxrsvd

PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "scikit-learn", "torch", "fbpca")
# Variables that change how many threads a library uses, or how it compiles.
VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "XLA_FLAGS",
    "JAX_COMPILATION_CACHE_DIR",
)


def describe() -> list[str]:
    """Return lines on versions, hardware and any settings that affect speed."""
    versions = ", ".join(f"{name} {_version(name)}" for name in PACKAGES)
    return [
        f"jaxrsvd {jaxrsvd.__version__}, {versions}",
        f"Python {platform.python_version()} on {platform.system()}",
        f"{_processor()} ({platform.machine()}), {_cores()} logical cores",
        f"JAX runs on: {jax.devices()[0].device_kind}. The peers run on the CPU.",
        *(f"{name}={os.environ[name]}" for name in VARIABLES if name in os.environ),
    ]


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _processor() -> str:
    with suppress(OSError):  # On Linux, `platform` does not know the model.
        if match := re.search(
            r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()
        ):
            return match[1]
    return platform.processor() or "Unknown processor"


def _cores() -> int | None:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count()
