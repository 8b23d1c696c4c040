"""The pickles, exported programs and checkpoints of each release open with their values."""

import functools
import io
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import serialization

import jaxrsvd
from jaxrsvd import nn
from tests.stored import write_release as made
from tests.stored.write_release import INPUTS, KEY, WEIGHTS, A, H, Model
from tests.support import assert_close, dense

pytestmark = [
    pytest.mark.usefixtures("jax_defaults"),
    pytest.mark.filterwarnings("ignore:Trying to unpickle estimator"),
]

ARCHIVES = {
    path.stem: zipfile.ZipFile(io.BytesIO(path.read_bytes()))
    for path in sorted(Path(__file__).parent.glob("*.zip"))
}
TOLERANCE = 1e-5
S = np.linalg.svd(A.astype(float), compute_uv=False)
CENTRED = A - A.mean(axis=0, dtype=float)
VARIANCES = np.linalg.svd(CENTRED, compute_uv=False)[:2] ** 2 / (len(A) - 1)
CHECKS = {}


def checks(*names):
    """Register the function that knows the values of these stored objects."""

    def register(check):
        CHECKS.update(dict.fromkeys(names, check))
        return check

    return register


def stored(suffix):
    cases = [
        (release, Path(file).stem)
        for release, archive in ARCHIVES.items()
        for file in archive.namelist()
        if Path(file).suffix == suffix
    ]
    return pytest.mark.parametrize(("release", "name"), cases)


def read(release, name):
    return ARCHIVES[release].read(name)


@checks(*made.OPERATORS)
def check_operator(operator, _):
    assert_close(operator @ np.eye(8, dtype=operator.dtype), A, TOLERANCE)
    assert_close(operator.H @ np.eye(12, dtype=operator.dtype), A.T, TOLERANCE)


@checks("svd", "adaptive_svd")
def check_svd(result, _):
    assert_close(result.S[:2], S[:2], TOLERANCE)
    assert_close(result.U * result.S @ result.Vh, A, TOLERANCE)


@checks("qr")
def check_qr(result, _):
    assert_close(result.Q @ result.R, A[:, result.permutation], TOLERANCE)


@checks("low_rank")
def check_low_rank(result, _):
    assert_close(result.to_dense(), A, TOLERANCE)


@checks("column_id", "adaptive_column_id", "row_id", "two_sided_id", "cur")
def check_skeleton(result, _):
    assert_close(result.as_operator(A).to_dense(), A, TOLERANCE)


@checks("find_range_adaptive")
def check_range(result, _):
    assert result.converged and result.rank == 2
    assert_close(result.Q @ result.Q.T @ A, A, TOLERANCE)


@checks(*made.HERMITIAN_RESULTS)
def check_hermitian(result, _):
    assert_close(dense(result), H, TOLERANCE)


@checks("pca", "scaled_pca")
def check_pca(model, name):
    scale = A.std(axis=0, ddof=1) if name == "scaled_pca" else 1
    values = np.linalg.svd(CENTRED / scale, compute_uv=False)[:2]
    assert_close(model.singular_values, values, TOLERANCE)
    assert_close(model.inverse_transform(model.transform(A)), A, TOLERANCE)


@checks(*made.FINDERS)
def check_finder(finder, name):
    assert type(finder) is getattr(jaxrsvd, name)
    assert (finder.iterations, finder.oversample) == (3, 4)
    check_svd(jaxrsvd.svd(KEY, A, 2, finder=finder), name)


@checks(*made.SKETCHES)
def check_sketch(sketch, name):
    assert sketch == getattr(jaxrsvd, name)()


@checks("names")
def check_names(objects, _):
    assert objects == {name: getattr(jaxrsvd, name) for name in objects}


@checks("bound")
def check_bound(result, _):
    assert S[1] <= result.bound <= 2 * S[1]
    assert 0 < result.failure_probability < 1e-6


@checks("info")
def check_info(info, _):
    assert type(info) is jaxrsvd.Info
    assert info.converged and info.status == jaxrsvd.Status.CONVERGED
    assert info.error <= 1e-3 and info.products > 0


@checks("status")
def check_status(status, _):
    assert status is jaxrsvd.Status.NOT_FINITE


@checks("preconditioner")
def check_preconditioner(operator, _):
    V = np.linalg.svd(A)[2].T
    values = np.r_[S[0], np.full(7, S[1])] ** 2 + 1
    assert_close(operator.to_dense(), V / values @ V.T, 1e-4)


@checks("stream")
def check_stream(sketch, name):
    check_svd(sketch.add_rows(7, A[7:]).svd(), name)


@checks("report", "boxed_report")
def check_report(report, _):
    [weight] = report.weights
    assert type(weight.path) is str and weight.path in ("w", "w/value")
    assert weight[1:6] == ((12, 8), "compressed", 96, 40, 2)
    assert weight.error < TOLERANCE and "12×8" in repr(report)
    assert (report.size_before, report.size_after) == (96, 40)


@checks("calibration")
def check_calibration(calibration, _):
    [(path, inputs)] = calibration.items()
    assert type(path) is str
    assert_close(inputs.moment, INPUTS.T @ INPUTS / len(INPUTS), TOLERANCE)
    small, _ = nn.compress(KEY, Model(), rank=2, calibration=calibration)
    assert_close(small.w.get_value().to_dense(), A, TOLERANCE)


@checks("low_rank_kernel")
def check_kernel(params, _):
    assert_close(nn.decompress(params)["w"], made.KERNEL["w"], TOLERANCE)


@checks("adapters")
def check_adapters(pair, _):
    assert_close(nn.merge_adapters(*pair)["w"], A, TOLERANCE)


@checks("projection")
def check_projection(state, _):
    """The subspace holds each gradient whole, so the momentum is that of the gradients."""
    updates, state = made.projection().update(WEIGHTS, state)
    assert state.count == 2
    for name, G in WEIGHTS.items():
        assert_close(updates[name], 1.5 * G, TOLERANCE)


@checks("average")
def check_average(state, _):
    """The first step sent a matrix of rank 1, and the second resumes from its factor."""
    means, after = made.average(made.DEVICE_GRADIENTS, state)
    for name in ("a", "b"):
        mean, error = 2 * WEIGHTS[name], state.errors[name].mean(axis=0)
        assert np.linalg.matrix_rank(mean - error, rtol=TOLERANCE) == 1
        Q = np.linalg.qr((mean + error) @ state.factors[name][0])[0]
        assert_close(means[name][0], Q @ Q.T @ (mean + error), TOLERANCE)
    assert after.count.tolist() == [2, 2]


@checks("sklearn_pca")
def check_sklearn_pca(model, _):
    assert_close(model.explained_variance_, VARIANCES, TOLERANCE)
    assert_close(model.inverse_transform(model.transform(A)), A, TOLERANCE)


@checks("sklearn_svd")
def check_sklearn_svd(model, _):
    assert_close(model.singular_values_, S[:2], TOLERANCE)
    assert_close(model.inverse_transform(model.transform(A)), A, TOLERANCE)


@functools.cache
def blank(name):
    """Return what today's release builds as the target of a checkpoint."""
    return jax.tree.map(np.zeros_like, made.OBJECTS[name]())


@stored(".pickle")
@pytest.mark.slow(but=["a5b27e7-ChebyshevIteration", "a5b27e7-calibration"])
def test_a_pickle_opens_with_its_values(release, name):
    CHECKS[name](pickle.loads(read(release, f"{name}.pickle")), name)


@stored(".export")
@pytest.mark.slow(but=["a5b27e7-attached", "a5b27e7-shifted"])
def test_an_exported_program_takes_and_returns_todays_classes(release, name):
    program = jax.export.deserialize(bytearray(read(release, f"{name}.export")))
    value = pickle.loads(read(release, f"{name}.pickle"))
    result = program.call(value)
    assert jax.tree.structure(result) == jax.tree.structure(value)
    jax.tree.map(np.testing.assert_array_equal, result, value)


@stored(".npz")
@pytest.mark.slow(but=["49e8cff-adapters", "a5b27e7-adapters"])
def test_a_checkpoint_restores_by_path_and_by_order(release, name):
    arrays = dict(np.load(io.BytesIO(read(release, f"{name}.npz"))))
    leaves, structure = jax.tree.flatten_with_path(blank(name))
    assert [(path, X.shape, X.dtype) for path, X in arrays.items()] == [
        (jax.tree_util.keystr(path), X.shape, X.dtype) for path, X in leaves
    ]
    CHECKS[name](structure.unflatten(arrays.values()), name)


@stored(".flax")
@pytest.mark.slow(but=["a5b27e7-adapters"])
def test_a_checkpoint_of_flax_restores(release, name):
    content = read(release, f"{name}.flax")
    CHECKS[name](serialization.from_bytes(blank(name), content), name)


@stored(".json")
def test_a_description_gives_a_template(release, name):
    text = read(release, f"{name}.json").decode()
    target = nn.template(Model(), text)
    assert target.w.get_value().left.shape == (12, 2)
    assert nn.describe(target) == text


@pytest.mark.parametrize("name", ["info", "calibration", "low_rank_kernel"])
@pytest.mark.slow
def test_a_pickle_of_a_moved_class_opens_before_the_library_is_imported(name):
    code = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    content = read("d2af845", f"{name}.pickle")
    run = subprocess.run(
        [sys.executable, "-c", code], input=content, capture_output=True
    )
    assert run.returncode == 0, run.stderr.decode()
