"""Tests run with 64-bit types and strict promotion; examples with JAX's defaults."""

import contextlib
import gc
import os

# Test processes share the cores, and BLAS threads that wait for each other then crawl.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# They share a GPU too, of whose memory each would otherwise take most.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrsvd

# Compiling is most of the suite's time, and its matrices are too small to need fast code.
# CI also runs the numerical core with this variable set, and so with the flags of users.
if not os.environ.get("JAXRSVD_TEST_OPTIMIZED"):
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 4)
    flags = (
        os.environ.get("XLA_FLAGS", "") + " --xla_cpu_parallel_codegen_split_count=1"
    )
    flags += " --xla_gpu_enable_triton_gemm=false"
    if jax.__version_info__ < (0, 11):  # Later versions abort on this flag.
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = flags

# Tracing makes many objects, and lowering would record a traceback for each operation.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tests compute expected values too. One test checks that the library needs no such help.
jax.config.update("jax_default_matmul_precision", "highest")


def pytest_addoption(parser):
    parser.addoption(
        "--target",
        choices=("cpu", "gpu", "tpu"),
        help="run the tests under `tuned_for` this, whatever the device",
    )


@pytest.fixture(autouse=True, scope="session")
def _target(pytestconfig):
    name = pytestconfig.getoption("target")
    with jaxrsvd.tuned_for(name) if name else contextlib.nullcontext():
        yield


def pytest_make_parametrize_id(val):
    """Name a shape by its sides, where pytest would name it by its position."""
    is_shape = isinstance(val, tuple) and val and all(type(n) is int for n in val)
    return "x".join(map(str, val)) if is_shape else None


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """Take the marker `slow(but=ids)` off the cases of its test that have those ids."""
    cases = yield
    if isinstance(cases, list) and (marker := cases[0].get_closest_marker("slow")):
        by_id = {case.name.partition("[")[2][:-1]: case for case in cases}
        for name in marker.kwargs.get("but", ()):
            by_id[name].own_markers.remove(marker)
    return cases


@pytest.fixture
def jax_defaults():
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        np.printoptions(precision=3, suppress=True),
    ):
        yield


@pytest.fixture(autouse=True)
def _doctest_setup(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("jax_defaults")
        doctest_namespace.update(
            jax=jax, jnp=jnp, jaxrsvd=jaxrsvd, key=jax.random.key(0)
        )


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    """Each program holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
