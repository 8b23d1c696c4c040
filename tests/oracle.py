"""Judge a result against LAPACK in double precision. Each check yields what is wrong."""

import jax
import numpy as np
import scipy.sparse

import jaxrsvd
from tests.support import eps, floats, wide

# Roundings in the largest value that any value may be off by. A sum of a few hundred equal
# terms, whose errors all lean one way, comes near this.
ROUNDINGS = 100
# The default finder's error on the flattest spectra, and where they decay.
FLAT, DECAYING = 0.05, 1e-3
# These make no Ritz values, and their error may exceed the least by a factor.
ROUGH = (
    "column_id", "row_id", "two_sided_id", "cur", "column_id_from_factors",
    "single_pass_svd", "row_extraction_svd", "svd_from_rows", "eigh_from_rows",
)  # fmt: skip


def with_full_pattern(A):
    """Store zeros too, so that all matrices of a shape share a program."""
    m, n = A.shape
    parts = A.ravel(), np.tile(np.arange(n), m), n * np.arange(m + 1)
    return scipy.sparse.csr_array(parts, A.shape)


def as_function(A):
    product = jax.tree_util.Partial(jax.numpy.matmul, A)
    return jaxrsvd.LinearOperator(A.shape, product, dtype=A.dtype)


STORAGE = {"dense": np.asarray, "sparse": with_full_pattern, "function": as_function}


def faults(name, result, A, options, storage="dense"):
    """Return the faults in `result`, which `jaxrsvd.<name>(key, A, **options)` gave."""
    result = jax.tree.map(np.asarray, result)
    # A variance may overflow.
    finite = floats(result[::2] if name == "pca" else result)
    if not all(np.isfinite(x).all() for x in finite):
        return ["not finite"]
    if name == "adaptive_svd":
        checks = check_tolerance(result, wide(A), options)
        result = result.trim()
    elif name == "adaptive_column_id":
        checks = check_tolerance(result, wide(A), options)
    elif name == "rp_cholesky":
        checks = check_cholesky(result, wide(A))
    elif name in ROUGH:
        checks = check_rough(name, result, wide(A), options)
    elif name == "pca":
        checks = check_pca(result, A, options, storage)
    elif "eigh" in name or name == "nystrom":
        checks = check_eigenvalues(name, result.eigenvalues, wide(A), options)
    else:
        checks = check_approximation(name, result, wide(A), options)
    return [*checks, *check_orthogonality(result), *check_skeleton(result)]


def is_default(name, options):
    return (
        options.get("finder") is None
        and "single_pass" not in name
        and "_from_" not in name
    )


def compare(found, exact, noise, default, what="values"):
    """Ritz values never exceed the true ones, and the default's come close."""
    k = len(found)
    if np.any(found > exact[:k] + noise):
        yield f"{what} too large by {np.max(found - exact[:k]) / noise:.2g} noises"
    decays = exact[:k] > 3 * np.append(exact, np.zeros(k + 6))[k + 5]
    shortfall = exact[:k] * (1 - np.where(decays, DECAYING, FLAT)) - noise - found
    if default and np.any(shortfall > 0):
        j = np.argmax(shortfall > 0)
        yield f"{what}[{j}] is {found[j]:.6g} for {exact[j]:.6g}, with noise {noise:.2g}"


def approximation(result, A):
    """Multiply the factors out in double precision."""
    match result:
        case np.ndarray():
            return wide(result) @ (wide(result).conj().T @ A)
        case jaxrsvd.ColumnID(columns, X) | jaxrsvd.AdaptiveColumnID(columns, X):
            return A[:, columns] @ X
        case jaxrsvd.RowID(rows, X):
            return X @ A[rows]
        case jaxrsvd.TwoSidedID(rows, columns, left, right):
            return left @ A[rows][:, columns] @ right
        case jaxrsvd.CUR(columns, U, rows):
            return A[:, columns] @ U @ A[rows]
    factors = result.as_operator()
    return wide(factors.left) @ wide(factors.right)


def check_approximation(name, result, A, options):
    exact, rank = np.append(np.linalg.svdvals(A), 0), options["rank"]
    noise = ROUNDINGS * eps(floats(result)[0].dtype) * exact[0]
    B = approximation(result, A)
    found = result.S if hasattr(result, "S") else np.linalg.svdvals(B)[:rank]
    yield from compare(found, exact, noise, is_default(name, options))
    if options.get("finder") is None:
        factor = 1 + FLAT if is_default(name, options) else growth(A, rank)
        yield from check_error(A - B, factor * (exact[rank] + noise))


def check_rough(name, result, A, options):
    exact, rank = np.append(np.linalg.svdvals(A), 0), options["rank"]
    unit = eps(floats(result)[0].dtype)
    noise = (unit**0.5 if name == "cur" else ROUNDINGS * unit) * exact[0]
    if options.get("finder") is None:
        sides = 2 if name == "eigh_from_rows" else 1
        limit = growth(A, rank) * (growth(A, rank) ** (sides - 1) * exact[rank] + noise)
        yield from check_error(A - approximation(result, A), limit)


def growth(A, rank):
    """The bounds for an ID, for one pass and for a plain sample grow with the size."""
    return np.sqrt(1 + 4 * rank * max(A.shape))


def check_error(residual, limit):
    if (error := np.linalg.norm(residual, 2)) > limit:
        yield f"error {error:.3g} above {limit:.3g}"


def check_eigenvalues(name, found, A, options):
    exact, which = np.linalg.eigvalsh(A), options.get("which", "magnitude")
    noise, default = (
        ROUNDINGS * eps(found.dtype) * np.abs(exact).max(),
        is_default(name, options),
    )
    if name in ("single_pass_eigh", "eigh_from_sample"):
        if np.sort(np.abs(exact))[: -len(found)].max(initial=0) > noise / ROUNDINGS:
            return
        noise, default = 30 * noise, True
    if which != "magnitude":  # The accuracy is relative to the length of the spectrum.
        sign = 1 if which == "largest" else -1
        exact = np.sort(sign * exact)[::-1]
        yield from compare(
            sign * wide(found) - exact[-1], exact - exact[-1], noise, default
        )
        return
    yield from compare(np.abs(found), np.sort(np.abs(exact))[::-1], noise, default)
    for sign in (1, -1):
        own = np.sort(sign * found[sign * found > 0])[::-1]
        yield from compare(
            own, np.sort(sign * exact)[::-1], noise, False, "signed values"
        )


def check_pca(model, X, options, storage):
    mean, unit = wide(X).mean(axis=0), ROUNDINGS * eps(X.dtype)
    rest = (wide(X) - mean).mean(axis=0)
    exact = np.linalg.svdvals(wide(X) - mean - rest)
    # Without entries to shift, the mean cancels after each product.
    cancelling = {"function": 1, "sparse": (X == 0).any(axis=0), "dense": 0}[storage]
    size = np.sqrt(len(X)) * np.linalg.norm(mean * np.maximum(cancelling, unit))
    noise, default = unit * (exact[0] + 2 * size), is_default("pca", options)
    yield from compare(model.singular_values, exact, noise, default)
    underflow = len(X) * np.finfo(X.dtype).tiny
    if np.any(
        np.abs(model.mean - mean) > unit * np.abs(wide(X)).mean(axis=0) + underflow
    ):
        yield "mean"
    if storage != "function" and exact[0] > 1e3 * noise:
        shares = (wide(model.singular_values) / np.linalg.norm(exact)) ** 2
        if np.abs(model.explained_variance_ratio - shares).max() > 3 * noise / exact[0]:
            yield "shares of the variance"
    if default and len(X) > 1:
        spreads = wide(model.transform(X, whiten=True)).std(axis=0, ddof=1)
        clear = model.singular_values > 10 * noise
        if np.any(spreads > 1.5) or np.any(np.abs(spreads - 1)[clear] > FLAT):
            yield f"whitened spreads from {spreads.min():.3g} to {spreads.max():.3g}"


def check_tolerance(result, A, options):
    order = "fro" if options.get("norm") == "frobenius" else 2
    error = np.linalg.norm(A - approximation(result, A), order)
    norm = np.linalg.norm(A, order)
    noise = ROUNDINGS * eps(result.error.dtype) * norm
    if error > result.error + noise:
        yield f"error {error:.3g} above its bound {result.error:.3g}"
    if result.converged and error > options["rtol"] * norm + noise:
        yield f"converged at a relative error of {error / norm:.3g}"
    if hasattr(result, "S"):
        yield from compare(result.S, np.linalg.svdvals(A), noise, False)


def check_cholesky(result, A):
    """What is left is semidefinite, zero at the pivots, and near the least in trace."""
    F, pivots = wide(result.factor), result.pivots[result.factor.any(axis=0)]
    left, values = A - F @ F.conj().T, np.linalg.svdvals(A)
    noise = ROUNDINGS * eps(result.factor.dtype) * np.trace(A).real
    if np.abs(left[pivots]).max(initial=0) > noise:
        yield "not exact at its pivots"
    if (least := np.linalg.eigvalsh(left)[0]) < -30 * noise:
        yield f"overshoots by {-least / noise:.2g} noises"
    # A mean error within a small factor of the best takes a few times the columns.
    if np.trace(left).real > 30 * (values[F.shape[1] // 2 :].sum() + noise):
        yield f"leaves a trace of {np.trace(left).real:.3g}"


def check_skeleton(result):
    for name in ("rows", "columns", "pivots"):
        indices = getattr(result, name, None)
        if isinstance(indices, np.ndarray) and len(set(indices)) < len(indices):
            yield f"repeated {name}"
    is_two_sided = isinstance(result, jaxrsvd.TwoSidedID)
    for name in ("left", "right") if is_two_sided else ("X",):
        if np.abs(getattr(result, name, 0)).max() > 2.001:
            yield f"`{name}` exceeds 2"


def check_orthogonality(result):
    if isinstance(result, jaxrsvd.CUR | jaxrsvd.TwoSidedID):
        return
    bases = [getattr(result, f, None) for f in ("U", "Q", "left", "eigenvectors")]
    bases += [getattr(result, f).T for f in ("Vh", "components") if hasattr(result, f)]
    for Q in [result] if isinstance(result, np.ndarray) else bases:
        if Q is not None and Q.size:
            loss = np.abs(wide(Q).conj().T @ wide(Q) - np.eye(Q.shape[1])).max()
            if loss > 100 * eps(Q.dtype):
                yield f"orthogonal to {loss / eps(Q.dtype):.0f} eps"
