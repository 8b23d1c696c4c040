"""Describe the software and hardware that a measurement was made on."""

import importlib.util
import os
import platform
import re
import subprocess
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import jax
import scipy.linalg  # noqa: F401  (It loads a BLAS of its own.)
from threadpoolctl import threadpool_info

import jaxrsvd

PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "scikit-learn", "torch", "fbpca")
# Variables that change how many threads a library uses, or how it compiles.
VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_CORETYPE",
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
        f"JAX runs on: {jax.devices()[0].device_kind}. Outside the suite `gpu`, the "
        "peers run on the CPU.",
        *_kernels(),
        *(f"{name}={os.environ[name]}" for name in VARIABLES if name in os.environ),
    ]


def _kernels() -> list[str]:
    """Name each contender's BLAS, and warn if a setting slows the peers'."""
    blas = [lib for lib in threadpool_info() if lib["user_api"] == "blas"]
    lines = [f"jaxrsvd multiplies with XLA's own kernels, on {_cores()} threads."]
    lines += [
        f"{Path(lib['filepath']).parent.name}: {lib['internal_api']} {lib['version']}, "
        f"kernel {lib.get('architecture', 'unknown')}, {lib['num_threads']} threads."
        for lib in blas
    ]
    if importlib.util.find_spec("torch"):
        import torch

        library = re.search(r"BLAS_INFO=(\w+)", torch.__config__.show())
        lines.append(
            f"torch: {library[1] if library else 'unknown BLAS'}, "
            f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads."
        )
    used = {lib.get("architecture") for lib in blas}
    if "OPENBLAS_CORETYPE" in os.environ and (best := _own_choice()) not in used:
        lines.append(
            f"**Warning:** OPENBLAS_CORETYPE keeps NumPy from its {best} kernel, which "
            "slows the peers and flatters jaxrsvd. Unset it."
        )
    return lines


def _own_choice() -> str:
    """Return the kernel that OpenBLAS picks for this processor."""
    code = (
        "import numpy, threadpoolctl\n"
        "print(threadpoolctl.threadpool_info()[0].get('architecture'))"
    )
    free = {k: v for k, v in os.environ.items() if k != "OPENBLAS_CORETYPE"}
    return subprocess.check_output(
        [sys.executable, "-c", code], env=free, text=True
    ).strip()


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
