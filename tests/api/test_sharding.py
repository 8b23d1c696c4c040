"""A sharded matrix gives the result of one device, and is never gathered."""

import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxrsvd
from jaxrsvd._finders.default import default_finder
from tests.support import (
    KEY,
    assert_close,
    hermitian,
    make_mesh,
    power_law,
    with_spectrum,
)

M, N = 604, 412  # Neither, nor a shard of either, is the width of any basis.
A = with_spectrum((M, N), power_law(N), np.float32)
LAYOUTS = {
    "rows": P(("x", "y"), None),
    "columns": P(None, ("x", "y")),
    "both": P("x", "y"),
}
COLLECTIVE = re.compile(
    r"= (.*?) (all-gather|all-reduce|all-to-all|collective-permute)\S*\("
)


def shard(array, kind, spec):
    mesh = make_mesh((2, 2), ("x", "y"), axis_types=(AxisType[kind],) * 2)
    return jax.device_put(array, NamedSharding(mesh, spec))


def run(function, sharded):
    """Return the result, and the kind and the extents of each collective."""
    program = jax.jit(function).lower(sharded).compile()
    collectives = [
        (kind, [int(n) for n in re.findall(r"[\[,](\d+)(?=[,\d]*\])", shapes)])
        for shapes, kind in COLLECTIVE.findall(program.as_text())
    ]
    return program(sharded), collectives


def assert_same(result, expected):
    for actual, wanted in zip(*map(jax.tree.leaves, (result, expected)), strict=True):
        assert_close(actual, wanted, 2e-4)


def svd(A):
    return jaxrsvd.svd(KEY, A, 5)


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.slow(but=["both-Explicit"])
def test_an_svd_needs_only_sums_of_panels_along_the_other_side(layout, kind):
    sharded, (rows, columns) = shard(A, kind, LAYOUTS[layout]), LAYOUTS[layout]
    result, collectives = run(svd, sharded)
    assert_same(result, svd(A))
    for factor, spec in ((result.U, P(rows, None)), (result.Vh, P(None, columns))):
        assert factor.sharding.is_equivalent_to(sharded.sharding.update(spec=spec), 2)
    whole = {size for size, axes in ((M, rows), (N, columns)) if axes}
    assert collectives
    assert all(
        kind == "all-reduce" and not whole & set(sizes) for kind, sizes in collectives
    )


@pytest.mark.parametrize(
    ("function", "kind", "layout"),
    [
        (jax.grad(lambda A: svd(A).U[:, 4].sum()), "Explicit", "rows"),
        (lambda A: jaxrsvd.pca(KEY, A, 5), "Auto", "both"),
        (
            lambda A: jaxrsvd.adaptive_svd(KEY, A, max_rank=9, rtol=0.4),
            "Explicit",
            "both",
        ),
        (lambda A: jaxrsvd.column_id(KEY, A, 5), "Explicit", "both"),
    ],
    ids=["gradient", "pca", "adaptive_svd", "column_id"],
)
@pytest.mark.slow
def test_other_functions_gather_no_more_than_scalars(function, kind, layout):
    result, collectives = run(function, shard(A, kind, LAYOUTS[layout]))
    assert_same(result, jax.jit(function)(A))
    assert collectives
    assert all(max(sizes) < 100 for kind, sizes in collectives if kind != "all-reduce")


@pytest.mark.slow
def test_eigh_passes_on_one_block_for_each_product():
    H = hermitian(M, power_law(M), np.float32)
    result, collectives = run(
        lambda H: jaxrsvd.eigh(KEY, H, 5), shard(H, "Explicit", LAYOUTS["rows"])
    )
    assert_same(result, jaxrsvd.eigh(KEY, H, 5))
    assert collectives
    width = default_finder(jaxrsvd.as_operator(H), 5).width(H, 5)
    assert all(
        np.prod(sizes) <= M * width
        for kind, sizes in collectives
        if kind != "all-reduce"
    )


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@pytest.mark.slow
def test_members_of_a_sharded_batch_exchange_no_data(kind):
    stack = np.stack([A * scale for scale in np.float32([1, 2, 3, 4])])
    result, collectives = run(svd, shard(stack, kind, P(("x", "y"))))
    assert_close(result.S, np.outer([1, 2, 3, 4], svd(A).S), 1e-5)
    # On an Auto mesh the devices agree, by one bit, on when each loop ends.
    assert all(kind == "Auto" and not sizes for _, sizes in collectives)


WORKER = """
import sys, jax, numpy as np
port, me = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_disable_most_optimizations", True)
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, me, coordinator_bind_address=address)
import jaxrsvd
rows = jax.NamedSharding(jax.make_mesh((2,), ("x",)), jax.P("x", None))
A = jax.make_array_from_process_local_data(rows, np.load(f"rows{me}.npy"))
U, S, Vh = jaxrsvd.svd(jax.random.key(0), A, 5)
np.savez(f"out{me}.npz", *(factor.addressable_data(0) for factor in (U, S, Vh)))
"""


@pytest.mark.slow
def test_two_processes_that_hold_only_their_own_rows_agree_with_one(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    for me, rows in enumerate(np.split(A, 2)):
        np.save(tmp_path / f"rows{me}.npy", rows)
    commands = ([sys.executable, "-c", WORKER, port, me] for me in "01")
    workers = [subprocess.Popen(command, cwd=tmp_path) for command in commands]
    try:
        assert [worker.wait(180) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    with jaxrsvd.tuned_for("cpu"):
        U, S, Vh = map(np.asarray, svd(A))
    for me, rows in enumerate(np.split(U, 2)):
        assert_same(list(np.load(tmp_path / f"out{me}.npz").values()), [rows, S, Vh])


@pytest.mark.parametrize("kind", ["Explicit", "Auto"])
@pytest.mark.slow
def test_a_tolerance_is_reached_without_gathering(kind):
    def solve(A):
        return jaxrsvd.svd(KEY, A, 5, rtol=1e-5, full_output=True)

    (result, info), collectives = run(solve, shard(A, kind, LAYOUTS["both"]))
    assert info.converged
    assert_close(result.S, power_law(5), 1e-5)
    assert not any({M, N} & set(sizes) for _, sizes in collectives)
