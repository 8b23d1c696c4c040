"""Which target a call gets, and that it keeps it."""

import re
import threading
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxrsvd
from jaxrsvd import tuned_for
from jaxrsvd._jax.rules import tuning
from jaxrsvd._operators import entry
from jaxrsvd._target.choice import target
from tests.support import KEY, assert_close, power_law, retuned, with_spectrum

A = with_spectrum((150, 130), power_law(130), np.float32)


@pytest.fixture(autouse=True)
def no_override():
    with tuning(None):
        yield


def test_by_default_it_follows_the_arrays_and_then_the_default_device(monkeypatch):
    assert target().name == jax.default_backend()
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    cpu = jax.devices("cpu")[0]
    assert target([KEY, A]).name == "tpu"
    assert target([KEY, jax.device_put(A, cpu)]).name == "cpu"
    for device in (cpu, "cpu"):
        with jax.default_device(device):
            assert target().name == "cpu"

    names = []
    spy = entry.compiled(lambda A: names.append(target().name) or A.sum())
    jax.grad(spy)(jax.device_put(A, cpu))
    assert names == ["cpu"]


def test_an_unknown_accelerator_is_taken_for_a_gpu():
    devices = lambda: [SimpleNamespace(platform="other")]  # noqa: E731
    assert target([SimpleNamespace(committed=True, devices=devices)]).name == "gpu"


def test_an_override_nests_ends_and_stays_in_its_thread():
    names = []
    with tuned_for("tpu"):
        with tuned_for("gpu"):
            names.append(target().name)
        names.append(target([jax.device_put(A, jax.devices("cpu")[0])]).name)
        thread = threading.Thread(target=lambda: names.append(target().name))
        thread.start()
        thread.join()
    assert [*names, target().name] == ["gpu", "tpu", *2 * [jax.default_backend()]]


def test_a_wrong_name_is_told_the_right_ones():
    with pytest.raises(ValueError, match=r"\('cpu', 'gpu', 'tpu'\), but got 'cuda'"):
        tuned_for("cuda")


@pytest.mark.slow
def test_a_users_jit_is_traced_once_for_each_target():
    names = []

    @jax.jit
    def values(A):
        names.append(target().name)
        return jaxrsvd.svd(KEY, A, 3, full_output=True)

    products = {}
    for name in ("cpu", "gpu", "cpu", "gpu"):
        with tuned_for(name):
            result, info = values(A)
        assert_close(result.S, power_law(3), 1e-5)
        products[name] = int(info.products)
    assert names == ["cpu", "gpu"]
    assert products == {"cpu": 8 * 16 + 3, "gpu": 13 * 32 + 3}


@pytest.mark.parametrize("transform", [jax.grad, jax.vmap])
@pytest.mark.slow
def test_rules_that_run_after_the_context_keep_its_target(transform):
    def loss(A):
        return jaxrsvd.svd(KEY, A, 3).S.sum()

    def inside(A):
        with tuned_for("gpu"):
            return loss(A)

    def operations(function):
        argument = A if transform is jax.grad else np.stack([A, A])
        text = jax.jit(transform(jax.jit(function))).lower(argument).as_text()
        return sorted(re.findall(r"stablehlo\.\w+|@lapack\w+", text))

    late = operations(inside)
    with tuned_for("gpu"):
        assert late == operations(loss)


@pytest.mark.slow
def test_a_program_exported_for_a_target_gives_its_values():
    with tuned_for("tpu"):
        exported = jax.export.export(jax.jit(lambda A: jaxrsvd.svd(KEY, A, 3).S))(A)
    assert "precision = [HIGH, HIGH]" in exported.mlir_module()
    assert_close(exported.call(A), power_law(3), 1e-5)


@pytest.mark.parametrize("rank", [3, 40])
@pytest.mark.slow
def test_an_exported_program_gives_the_bits_of_jit(rank):
    factor = jax.jit(lambda A: jaxrsvd.svd(KEY, A, rank))
    exported = jax.export.export(factor)(A).call(A)
    jax.tree.map(np.testing.assert_array_equal, exported, factor(A))


def test_only_the_outermost_jit_gets_the_compiler_options(monkeypatch):
    options, jit = [], jax.jit

    def spy(function, compiler_options=None, **others):
        program = jit(function, compiler_options=compiler_options, **others)
        return lambda *args: options.append(compiler_options) or program(*args)

    with tuned_for("gpu"):
        assert entry._are_known(target().compiler_options)
        monkeypatch.setattr(jax, "jit", spy)
        total = entry.compiled(lambda x: x.sum())
        assert total(A) == pytest.approx(A.sum(), abs=1e-4)
        assert options.pop() == {"xla_gpu_enable_triton_gemm": False}
        jit(total)(A), jit(lambda: total(A))(), jax.grad(total)(A), jax.vmap(total)(A)
    assert options == 4 * [{}]


def test_an_option_that_xla_does_not_know_is_left_out():
    with retuned(compiler_options=(("xla_no_such_option", False),)):
        assert entry.compiled(lambda x: x + 1)(1) == 2


def test_nothing_but_the_target_asks_for_the_device():
    root = Path(jaxrsvd.__file__).parent
    asking = {
        path.relative_to(root).as_posix()
        for path in root.rglob("*.py")
        if re.search(r"default_backend|\.platform\b|cpu=", path.read_text())
    }
    assert {name for name in asking if not name.startswith("_target/")} == {
        "_jax/rules.py"
    }
