"""How the archives here were made: `python write_release.py COMMIT`.

That commit's package was on the path, as from `git archive`. Each archive holds a pickle of
every object below that the release had, a `jax.export` file of each that it could export,
and checkpoints. Never write one again with a later release: it stands for what users have
stored. For a new release, add its classes here and write one more archive.
"""

import contextlib
import io
import pickle
import sys
import zipfile

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import scipy.sparse
from flax import nnx, serialization

import jaxrsvd
from jaxrsvd import nn

KEY = jax.random.key(0)
# Of rank 2, and the same on any machine.
A = np.float32(np.add.outer(np.arange(12) % 5, np.arange(8) ** 2 % 7))
H = A.T @ A
INPUTS = np.float32(np.arange(20 * 12).reshape(20, 12) ** 3 % 23 - 11)
RESULTS = ("svd", "qr", "low_rank", "column_id", "row_id", "two_sided_id", "cur", "pca")
HERMITIAN_RESULTS = ("eigh", "nystrom", "rp_cholesky")
ADAPTIVE_RESULTS = ("adaptive_svd", "adaptive_column_id", "find_range_adaptive")
FINDERS = (
    "BlockKrylov",
    "ChebyshevIteration",
    "PowerIteration",
    "SubspaceIteration",
    "TunedKrylov",
)
SKETCHES = (
    "Gaussian",
    "GivensSRFT",
    "Hashed",
    "Orthonormal",
    "Rademacher",
    "SRFT",
    "SparseSign",
)


class Model(nnx.Module):
    """Its weight is in a box, so its full path ends in "/value"."""

    def __init__(self):
        self.w = nnx.Param(jnp.asarray(A))

    def __call__(self, x):
        return x @ self.w[...]


def projection():
    """Project a momentum of plain arrays, since `jax.export` refuses optax's states."""

    def update(gradients, momentum, params=None):
        return (jax.tree.map(lambda G, M: G + M / 2, gradients, momentum),) * 2

    inner = optax.GradientTransformation(optax.tree.zeros_like, update)
    return jaxrsvd.optim.project_low_rank(inner, key=KEY, rank=2, update_every=3)


def average(gradients, state=None):
    """Take a step on as many devices as the leading axis is long."""
    optimizer = jaxrsvd.optim.average_low_rank("data", key=KEY, rank=1)

    def step(gradients, state):
        return optimizer.update(gradients, state or optimizer.init(gradients))

    return jax.vmap(step, axis_name="data")(gradients, state)


WEIGHTS = {"a": A, "b": 2 * A, "bias": A[0]}
DEVICE_GRADIENTS = {name: np.stack([W, 3 * W]) for name, W in WEIGHTS.items()}
KERNEL = {"w": A.reshape(12, 2, 4)}


def call(name, *arguments, **options):
    return lambda: getattr(jaxrsvd, name)(*arguments, **options)


def dense(matrix=A, **options):
    return jaxrsvd.as_operator(matrix, **options)


def sparse():
    return jaxrsvd.as_operator(scipy.sparse.csr_array(A))


def calibration():
    return nn.calibrate(lambda model, x: model(x), Model(), [INPUTS])


def estimator(name):
    return getattr(jaxrsvd.sklearn, name)(2, random_state=0).fit(A)


def gram(x, y):
    return x @ y


# Each stands for A. No release could pickle those that hold a function or a reader.
OPERATORS = {
    "dense": dense,
    "exact": lambda: dense(precision="highest"),
    "sparse": sparse,
    "adjoint": lambda: dense(A.T).H,
    "conjugate": lambda: dense(A.T.astype(np.complex64)).T,
    "scaled": lambda: 2 * dense(A / 2),
    "sum": lambda: sparse() * 2 - dense(),
    "product": lambda: dense() @ dense(np.eye(8, dtype=np.float32)),
    "shifted": lambda: dense() @ dense(np.zeros_like(H)).plus_identity(1.0),
    "attached": lambda: nn.attach_adapters(*nn.init_adapters(KEY, {"w": A}, 1))["w"],
    "opened": lambda: jaxrsvd.open_matrix(A),
    "scipy": lambda: jaxrsvd.as_operator(scipy.sparse.linalg.aslinearoperator(A)),
    "function": lambda: jaxrsvd.LinearOperator(
        A.shape, jax.tree_util.Partial(jnp.matmul, A)
    ),
    "lineax": lambda: dense(lineax.MatrixLinearOperator(jnp.asarray(A))),
    "jacobian": lambda: jaxrsvd.jacobian_operator(lambda x: A @ x, A[0]),
    "kernel": lambda: jaxrsvd.kernel_operator(gram, A, np.eye(8, dtype=np.float32)),
}
OBJECTS = {
    **OPERATORS,
    **{name: call(name, KEY, A, 2) for name in RESULTS},
    **{name: call(name, KEY, H, 2) for name in HERMITIAN_RESULTS},
    **{name: call(name, KEY, A, max_rank=4, rtol=1e-3) for name in ADAPTIVE_RESULTS},
    **{name: call(name, iterations=3, oversample=4) for name in FINDERS},
    **{name: call(name) for name in SKETCHES},
    "names": lambda: {name: getattr(jaxrsvd, name) for name in jaxrsvd.__all__},
    "scaled_pca": call("pca", KEY, A, 2, scale=True),
    "bound": lambda: jaxrsvd.bound_error(KEY, A, jaxrsvd.svd(KEY, A, 1)),
    "info": lambda: jaxrsvd.svd(KEY, A, 2, rtol=1e-3, full_output=True)[1],
    "status": lambda: jaxrsvd.Status.NOT_FINITE,
    "preconditioner": lambda: jaxrsvd.nystrom_preconditioner(
        jaxrsvd.nystrom(KEY, H, 2), 1.0
    ),
    "stream": lambda: jaxrsvd.StreamingSketch.create(KEY, A.shape, 2).add_rows(
        0, A[:7]
    ),
    "report": lambda: nn.compress(KEY, {"w": A}, rank=2)[1],
    "boxed_report": lambda: nn.compress(KEY, Model(), rank=2)[1],
    "calibration": calibration,
    "low_rank_kernel": lambda: nn.compress(KEY, KERNEL, rank=2, axes=(0,))[0],
    "adapters": lambda: nn.init_adapters(KEY, {"w": A}, 1),
    "projection": lambda: projection().update(WEIGHTS, projection().init(WEIGHTS))[1],
    "average": lambda: average(DEVICE_GRADIENTS)[1],
    "sklearn_pca": lambda: estimator("PCA"),
    "sklearn_svd": lambda: estimator("TruncatedSVD"),
}
CHECKPOINTS = ("low_rank_kernel", "adapters", "projection", "average")


def exported(value):
    """Export a function that takes and returns the value's pytree."""
    export = jax.export.export(jax.jit(lambda x: x), platforms=("cpu", "cuda", "tpu"))
    return bytes(export(value).serialize())


def checkpoint(tree):
    """Name each array by its path, as orbax does."""
    file, leaves = io.BytesIO(), jax.tree.leaves_with_path(tree)
    np.savez(file, **{jax.tree_util.keystr(path): X for path, X in leaves})
    return file.getvalue()


@contextlib.contextmanager
def if_the_release_can(task):
    try:
        yield
    except Exception as error:
        print(f"No {task}: {error!r:.130}")


def write(archive):
    for name, make in OBJECTS.items():
        with if_the_release_can(name):
            value = make()
            with if_the_release_can(f"{name}.pickle"):
                archive.writestr(f"{name}.pickle", pickle.dumps(value))
            if hasattr(jaxrsvd, "Info"):  # The first release exported nothing.
                with if_the_release_can(f"{name}.export"):
                    archive.writestr(f"{name}.export", exported(value))
            if name in CHECKPOINTS:
                archive.writestr(f"{name}.npz", checkpoint(value))
                with if_the_release_can(f"{name}.flax"):
                    archive.writestr(f"{name}.flax", serialization.to_bytes(value))
    with if_the_release_can("description"):
        text = nn.describe(nn.compress(KEY, Model(), rank=2)[0])
        archive.writestr("description.json", text)


if __name__ == "__main__":
    # An exported program would otherwise hold the paths of the source files.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    with zipfile.ZipFile(f"{sys.argv[1]}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        write(archive)
