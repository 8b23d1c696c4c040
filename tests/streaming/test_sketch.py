import errno
import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec

import jaxrsvd
from jaxrsvd import StreamingSketch
from tests.support import (
    KEY,
    assert_close,
    assert_orthonormal,
    eps,
    gaussian,
    make_mesh,
    power_law,
    wide,
    with_spectrum,
)

# One shape for most tests, which then share their compiled programs.
SHAPE, RANK, VALUES = (48, 40), 3, np.array([7.0, 3.0, 1.0])
A = with_spectrum(SHAPE, VALUES, np.float32)
OTHER_KEY = jax.random.key(1)


def empty(dtype=np.float32, key=KEY):
    return StreamingSketch.create(key, SHAPE, RANK, dtype=dtype)


def product(factors):
    U, S, Vh = map(wide, factors)
    return (U * S) @ Vh


def member(stack, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], stack)


def assert_same(actual, expected, tolerance=1e-5):
    assert repr(actual) == repr(expected)
    for pair in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert_close(*pair, tolerance)


def assert_spoiled(sketch):
    assert all(np.isnan(X).all() for X in (*sketch.svd(), sketch.frobenius_error()))


@pytest.mark.parametrize(
    ("dtype", "c"),
    [(np.float32, 1), (np.float32, 1e-30), (np.float32, 1e30), (np.complex128, 1)],
)
@pytest.mark.slow
def test_rows_in_any_order_give_the_exact_factors(dtype, c):
    B, sketch = with_spectrum(SHAPE, c * VALUES, dtype), empty(dtype)
    with jax.debug_nans():
        for start, stop in [(47, 48), (0, 0), (0, 47)]:
            sketch = sketch.add_rows(start, B[start:stop])
        factors, error = sketch.svd(), sketch.frobenius_error()
    assert factors.U.dtype == dtype and error.dtype == factors.S.dtype
    assert_close(factors.S, c * VALUES, 50 * eps(dtype))
    assert_close(product(factors), B, 100 * eps(dtype))
    assert_orthonormal(factors.U)
    assert error < 500 * c * eps(dtype)


def test_columns_updates_and_merges_agree_with_one_block():
    B, start = gaussian(SHAPE, np.complex64), empty(np.complex64)
    whole = start.add(B)
    left, right = start.add_columns(0, B[:, :20]), start.add_columns(20, B[:, 20:])
    assert_same(right.merge(left), whole)
    assert_same(start.add(1j * B.imag).add(B.real), whole)
    assert_same(whole.merge(empty(np.complex64)), whole, 0)


def test_blocks_may_be_sparse_matrix_free_or_of_another_type():
    B = np.random.default_rng(0).integers(-1, 2, (16, 40))
    expected, M = empty().add_rows(5, B.astype(np.float32)), jnp.asarray(B, jnp.float32)
    free = jaxrsvd.LinearOperator(B.shape, lambda x: M @ x, dtype=M.dtype)
    for block in (scipy.sparse.csr_array(B), free, B.tolist()):
        assert_same(empty().add_rows(5, block), expected)


def test_a_small_matrix_is_exact_at_full_rank():
    B = gaussian((9, 4), np.float32)
    sketch = StreamingSketch.create(KEY, B.shape, 4, dtype=B.dtype).add(B)
    assert_close(sketch.svd().S, np.linalg.svd(wide(B))[1], 10 * eps(B.dtype))


def test_an_empty_sketch_is_a_matrix_of_zeros():
    U, S, _ = empty().svd()
    assert_orthonormal(U)
    assert not S.any() and empty().frobenius_error() == 0


@pytest.mark.parametrize(
    ("dtype", "c"), [(np.float32, 1e-30), (np.float32, 1e30), (np.complex128, 1)]
)
def test_the_error_estimate_follows_the_frobenius_norm(dtype, c):
    B, ratios = with_spectrum(SHAPE, c * power_law(40, 1), dtype), []
    for seed in range(40):
        sketch = empty(dtype, jax.random.key(seed)).add(B)
        error = np.linalg.norm(B - product(sketch.svd()))
        ratios.append(float(sketch.frobenius_error()) / error)
    assert min(ratios) > 0.7 and max(ratios) < 1.3
    assert abs(np.mean(np.square(ratios)) - 1) < 0.06


def test_a_scan_equals_one_block():
    def step(sketch, piece):
        return sketch.add_rows(*piece), None

    pieces = np.array([0, 16, 32], np.uint8), A.reshape(3, 16, 40)
    assert_same(lax.scan(step, empty(), pieces)[0], empty().add(A))


def test_mapped_keys_give_sketches_that_merge_with_plain_ones():
    stack = jax.vmap(lambda key: empty(key=key).add(A))(jnp.stack([OTHER_KEY, KEY]))
    assert_same(empty().merge(member(stack, 1)), empty().add(A))
    with pytest.raises(ValueError, match="stack of"):
        stack.svd()


def test_a_new_start_does_not_compile(caplog):
    sketch, starts = empty().add_rows(0, A[:16]), (1, np.int64(2), jnp.int32(3))
    with jax.log_compiles():
        for start in starts:
            sketch = sketch.add_rows(start, A[:16])
    assert not caplog.records


def test_products_follow_the_block_at_full_precision():
    with jax.default_matmul_precision("bfloat16"):
        text = jax.jit(StreamingSketch.add_rows).lower(empty(), 0, A[:1]).as_text()
    dots = re.findall(r"stablehlo.dot_general.*", text)
    assert len(dots) == 2
    for dot in dots:
        assert "[HIGHEST, HIGHEST]" in dot
        assert not re.search(rf"[<x]{SHAPE[0]}x", dot)


@pytest.mark.slow
def test_the_nuclear_norm_has_the_slope_of_the_polar_factor():
    def loss(block):
        return empty().add_rows(47, A[47:]).add_rows(0, block).svd().S.sum()

    U, _, Vh = np.linalg.svd(wide(A))
    polar, direction = U[:47, :RANK] @ Vh[:RANK], gaussian((47, 48)) @ A
    slope = np.sum(wide(jax.jit(jax.grad(loss))(A[:47])) * direction)
    assert_close(slope, np.sum(polar * direction), 1e-3)


def test_a_block_may_be_sharded_over_explicit_axes():
    rows = NamedSharding(make_mesh((4,), ("x",)), PartitionSpec("x"))
    sharded = empty().add_rows(8, jax.device_put(A[:16], rows))
    assert_same(sharded, empty().add_rows(8, A[:16]))


@pytest.mark.parametrize(("method", "last"), [("add_rows", 32), ("add_columns", 24)])
def test_a_block_outside_is_refused_or_spoils_that_sketch_alone(method, last):
    block = A[:16] if method == "add_rows" else A[:, :16]
    add = functools.partial(getattr(empty(), method), block=block)
    starts = np.array([last, last + 1, -1, -16, 2**32, 2**63 - 1])
    stack = jax.vmap(add)(starts)
    assert_same(member(stack, 0), add(last))
    for index in range(1, len(starts)):
        assert_spoiled(member(stack, index).add(A))
        with pytest.raises(ValueError, match=f"`start` must be between 0 and {last}"):
            add(starts[index])


def test_another_key_is_refused_or_spoils_the_merge():
    first, second = empty().add(A), empty(key=OTHER_KEY)
    with pytest.raises(ValueError, match="same key"):
        first.merge(second)
    assert_spoiled(jax.jit(StreamingSketch.merge)(first, second))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_value_that_is_not_finite_gives_nan(value):
    B = A.copy()
    B[3, 5] = value
    assert_spoiled(empty().add(B))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s: s.create(0, SHAPE, 3), TypeError, "PRNG key"),
        (lambda s: s.create(KEY, SHAPE, 41), ValueError, "between 1 and 40"),
        (lambda s: s.create(KEY, SHAPE, 3, dtype=str), TypeError, "`dtype`"),
        (lambda s: s.add(A.T), ValueError, r"`update` must have shape \(48, 40\)"),
        (lambda s: s.add(A[None]), ValueError, "vmap"),
        (lambda s: s.add(1j * A), TypeError, "complex `dtype`"),
        (lambda s: s.add_rows(0, A[0]), ValueError, r"shape \(b, 40\)"),
        (lambda s: s.add_columns(0, A[:2]), ValueError, r"shape \(48, b\)"),
        (lambda s: s.add_rows(0, np.ones((49, 40))), ValueError, "49 rows"),
        (lambda s: s.add_rows(1.0, A[:2]), TypeError, "one integer"),
        (lambda s: s.add_rows(True, A[:2]), TypeError, "one integer"),
        (lambda s: s.merge(A), TypeError, "call `add`"),
        (lambda s: s.merge(empty(np.complex64)), ValueError, "complex64"),
        (lambda s: s.merge(s.create(KEY, SHAPE, 2, dtype="f")), ValueError, "rank=2"),
        (lambda s: s.merge(s.create(KEY, (9, 4), 3, dtype="f")), ValueError, "9, 4"),
    ],
)
def test_static_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        jax.eval_shape(call, empty())


def test_a_double_sketch_is_not_rounded_when_x64_goes_off():
    sketch = empty(np.complex128)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        sketch.add(A)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sketch"


def write_version_1(path, B, **changes):
    """Follow the manual alone. Users hold such files, so this must never change."""
    (m, n), native = B.shape, B.dtype.newbyteorder("=")
    Omega, Psi, Theta = (
        gaussian(shape, native, seed)
        for seed, shape in enumerate([(n, 16), (m, 33), (n, 5)], start=7)
    )
    Theta /= np.sqrt(2 if B.dtype.kind == "c" else 1)
    arrays = {"Omega": Omega, "Psi": Psi, "Theta": Theta}
    arrays |= {"Y": B @ Omega, "Z": B.conj().T @ Psi, "W": B @ Theta}
    arrays = {name: X.astype(B.dtype) for name, X in arrays.items()}
    arrays |= {"format": "jaxrsvd.StreamingSketch", "version": 1, "rank": 3} | changes
    with path.open("wb") as file:
        np.savez(file, **{name: X for name, X in arrays.items() if X is not None})
    return arrays


@pytest.mark.parametrize("dtype", ["<f4", ">c16"])
def test_a_version_1_file_built_from_the_manual_loads_and_resumes(path, dtype):
    B = with_spectrum(SHAPE, [7, 3, 1, 0.5], np.dtype(dtype).type)
    arrays = write_version_1(path, (B / 4).astype(dtype))
    sketch = StreamingSketch.load(path).add(0.75 * B)
    assert (sketch.shape, sketch.rank, sketch.dtype) == (SHAPE, 3, B.dtype)
    assert_close(sketch.svd().S, VALUES, 50 * eps(B.dtype))
    error = np.linalg.norm((B - product(sketch.svd())) @ arrays["Theta"]) / np.sqrt(5)
    assert_close(sketch.frobenius_error(), error, 1000 * eps(B.dtype))
    with pytest.raises(ValueError, match="different test matrices"):
        sketch.merge(empty(B.dtype))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_saving_keeps_every_bit_in_the_documented_arrays(path, dtype):
    B = gaussian(SHAPE, dtype)
    sketch = empty(dtype).add(B)
    sketch.save(path)
    assert_same(StreamingSketch.load(str(path)), sketch, 0)
    with np.load(path, allow_pickle=False) as file:
        assert sorted(file) == sorted(write_version_1(path.with_name("other"), B))
        assert (file["format"], file["version"]) == ("jaxrsvd.StreamingSketch", 1)
        assert_close(file["Y"], B @ file["Omega"], 1e-5)
        assert_close(file["Z"], B.conj().T @ file["Psi"], 1e-5)
        assert_close(file["W"], B @ file["Theta"], 1e-5)


@pytest.mark.slow
def test_another_process_with_other_random_numbers_resumes(path):
    empty().add_rows(0, A[:47]).save(path)
    script = (
        "import sys, jaxrsvd; path = sys.argv[1]; "
        f"jaxrsvd.StreamingSketch.load(path).add_rows(47, {A[47:].tolist()}).save(path)"
    )
    flags = {"JAX_THREEFRY_PARTITIONABLE": "0", "JAX_DEFAULT_PRNG_IMPL": "rbg"}
    root, command = Path(jaxrsvd.__file__).parents[1], [sys.executable, "-c", script]
    subprocess.run([*command, path], cwd=root, env=os.environ | flags, check=True)
    assert_same(StreamingSketch.load(path), empty().add(A))


def test_a_double_file_is_not_rounded_on_loading(path):
    write_version_1(path, wide(A))
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        StreamingSketch.load(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2, "Y": None}, "version 2.*Upgrade"),
        ({"version": "1"}, "positive integer"),
        ({"format": None}, "not a file from"),
        ({"format": b"csr"}, "not a file from"),
        ({"W": None}, "lacks the array `W`"),
        ({"W": np.array([{}])}, "pickle"),
        ({"rank": 17}, "do not form a sketch"),
        ({"Y": np.zeros((47, 16), np.float32)}, "do not form a sketch"),
        ({"Y": np.zeros((48, 16), np.float64)}, "do not form a sketch"),
    ],
)
def test_a_file_outside_the_format_is_refused(path, changes, message):
    write_version_1(path, A, **changes)
    with pytest.raises(ValueError, match=message):
        StreamingSketch.load(path)


def test_a_damaged_or_foreign_file_is_refused(path):
    empty().save(path)
    whole = path.read_bytes()
    flipped = whole[:2000] + bytes([whole[2000] ^ 1]) + whole[2001:]
    for content in (b"", whole[:100], whole[:-1], flipped, b"1,2\n3,4\n"):
        path.write_bytes(content)
        message = "not a file from" if content[:1] == b"1" else "truncated or damaged"
        with pytest.raises(ValueError, match=message):
            StreamingSketch.load(path)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left")

    empty().save(path)
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match=r"No space left.*sketch"):
        empty().add(A).save(path)
    with pytest.raises(OSError, match="regular file"):
        empty().save(path.parent)
    with pytest.raises(TypeError, match="traced"):
        jax.eval_shape(lambda sketch: sketch.save(path), empty())
    assert list(path.parent.iterdir()) == [path]
    assert_same(StreamingSketch.load(path), empty(), 0)
