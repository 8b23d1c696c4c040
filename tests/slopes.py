"""Judge derivatives against closed forms and differences, where they are hard to take."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxrsvd
from tests.support import FACTORIZATIONS, eps, gaussian, haar, wide

KINDS = ("plain", "tie inside", "tie at the cut", "deficient", "graded", "tiny", "flat")
HERMITIAN = ("eigh", "nystrom", "single_pass_eigh", "rp_cholesky")
# These approach the best approximation, and some of them are smooth where values tie.
BEST = ("svd", "low_rank", "eigh", "nystrom", "qr")
# These use every vector of their basis, and not only those within the rank.
WHOLE_BASIS = (
    "find_range",
    "row_extraction_svd",
    "single_pass_svd",
    "single_pass_eigh",
)
# By default these have the derivatives of exact factors, and not those of an iteration.
CONVERGING = ("low_rank", "soft_threshold")
SMOOTH = ("low_rank", "qr", "soft_threshold", "find_range", "pca")
# The largest error of a derivative, relative to its size.
WORST = 0.05


def draw_values(rng, kind, size, rank, dtype):
    """Return descending values from 1 down. Distinct ones differ by a few percent."""
    digits = -np.log10(eps(dtype))
    ratios = rng.uniform(0.6 ** min(1, 4 / rank), 0.95, size + 40)
    ratios[rank + 2 :] = rng.uniform(0.3, 0.9)
    if kind == "tie inside":
        ratios[1:rank] = np.where(rng.random(rank - 1) < 0.5, 1, ratios[1:rank])
    elif kind == "tie at the cut":
        ratios[rank - rng.integers(min(rank, 3)) : rank + rng.choice([1, 2, 5, 40])] = 1
    elif kind == "deficient":
        ratios[rng.integers(1, rank + 2)] = 0
    elif kind == "graded":
        ratios[:] = 10 ** (-rng.uniform(1, digits + 4) / rank)
    elif kind == "tiny":
        ratios[rng.integers(1, rank + 1)] = 10 ** -rng.uniform(digits / 2, digits + 2)
    elif kind == "flat":
        ratios = rng.uniform(0.98, 0.999, size)
    return np.cumprod(np.r_[1, ratios[1:size]])


def approximation(name, key, A, rank, **options):
    """Return what a function makes of `A`, and its orthonormal left factor or None."""
    if name == "soft_threshold":
        threshold = 0.2 * jnp.linalg.norm(A)
        return jaxrsvd.nn.soft_threshold(key, A, rank, threshold).to_dense(), None
    if name == "find_range":
        Q = jaxrsvd.find_range(key, A, rank, **options)
        return Q @ (Q.conj().T @ A), None
    result = FACTORIZATIONS[name](key, A, rank, **options)
    if name == "pca":
        V = result.components
        return (A - result.mean[None]) @ V.conj().T @ V, None
    if name.endswith("_id") or name == "cur":
        return result.as_operator(A).to_dense(), None
    factors = result if name == "low_rank" else result.as_operator()
    fields = ("U", "Q", "left", "eigenvectors") * (name in BEST)
    bases = [getattr(result, field) for field in fields if hasattr(result, field)]
    return factors.to_dense(), bases[0] if bases else None


class Truncation:
    """One function at one shape, type and rank, compiled once."""

    def __init__(self, name, shape, dtype, rank, **options):
        self.name, self.shape, self.dtype, self.rank = name, shape, dtype, rank
        self.is_iteration, self.finder = "rtol" not in options, options.get("finder")

        def function(key, A):
            return approximation(name, key, A, rank, **options)

        def derive(key, A, D, T):
            (_, X), push = jax.linearize(lambda A: function(key, A), A)
            (gradient,) = jax.linear_transpose(lambda D: push(D)[0], A)(T)
            return X, *push(D), gradient

        self.plain, self.derive = jax.jit(function), jax.jit(derive)

    def checks(self, rng, kind):
        """Yield the name, error and tolerance of each check on a random matrix."""
        (m, n), dtype, seed = self.shape, self.dtype, int(rng.integers(2**30))
        key, values = (
            jax.random.key(seed),
            draw_values(rng, kind, min(m, n), self.rank, dtype),
        )
        U, V = haar(m, m, dtype, seed), haar(n, n, dtype, seed + 1)
        D, T = wide(gaussian((2, m, n), dtype, seed + 2))
        if self.name in HERMITIAN:
            V, D = U, (D + D.conj().T) / 2
        A = U[:, : len(values)] * values @ V[:, : len(values)].conj().T
        size = 10 ** rng.choice([0, rng.uniform(-12, 12)])

        def derive(D):
            arguments = (array.astype(dtype) for array in (size * A, size * D, T))
            X, dB, dX, gradient = jax.tree.map(wide, self.derive(key, *arguments))
            return X, dB / size, dX, gradient

        X, dB, dX, gradient = derive(D)
        yield "finite", ~(np.isfinite(dB).all() & np.isfinite(gradient).all()), 0.5
        if X is not None:
            modes = (T * dB).real.sum() - (gradient * D).real.sum()
            yield from self.closed_form(U, values, V, D, X, dB, dX, modes)
        if eps(dtype) < 1e-10 and self.is_iteration and self.is_smooth(kind):
            # This direction keeps the rank, and changes each value in proportion.
            E, F = (wide(gaussian((k, k), dtype, seed + 3)) / k**0.5 for k in (m, n))
            F = E.conj().T if self.name in HERMITIAN else F

            def along(t):
                moved = (np.eye(m) + t * E) @ A @ (np.eye(n) + t * F)
                return wide(self.plain(key, size * moved)[0]) / size

            _, dB, _, gradient = derive(D := E @ A + A @ F)
            slope, tolerance = difference(along)
            tolerance += self.rounding(values)
            if self.name in CONVERGING and not self.finder and min(m, n) > 64:
                # By the manual their vectors are off by √(rtol/gap), with `rtol=1e-4`.
                last, following = values[self.rank - 1 : self.rank + 1]
                gap = 1 - following / last if last else 1
                tolerance += min((1e-4 / gap) ** 0.5, WORST) * np.linalg.norm(slope)
            yield "difference", np.linalg.norm(dB - slope), tolerance
            error = abs((gradient * D).real.sum() - (T * slope).real.sum())
            yield "difference in reverse", error, 4 * tolerance

    def rounding(self, values):
        """Return what rounding may cost a derivative, by the manual."""
        unit = eps(self.dtype)
        if self.name == "cur":  # Its middle factor is an inverse.
            return 10 * unit / max(values[self.rank - 1], unit**0.5 / 8) ** 2
        width = 2 * self.rank + 21 if self.name in WHOLE_BASIS else self.rank
        return 10 * unit / least_value(values[:width], self.dtype)

    def is_smooth(self, kind):
        if kind == "tie inside":
            return self.name in SMOOTH
        return kind != "tie at the cut"

    def closed_form(self, U, values, V, D, X, dB, dX, modes):
        """Compare with the derivatives of the exact projector P, and of PA."""
        (m, n), k, unit = self.shape, self.rank, eps(self.dtype)
        zero = 100 * unit  # Near the level of noise, a value may count as zero or not.
        s = np.where((values > zero) | (values[k - 1] > zero), values, 0)
        unsure, s = 10 * unit + (values - s).max(), np.pad(s, (0, abs(m - n)))
        tied = s[:, None] == s[None]
        group = np.flatnonzero((values == values[k - 1]) & (values > 0))
        if is_cut := np.any(group >= k):
            # Of a repeated value, take the vectors that were kept.
            turn = np.linalg.svd(U[:, group].conj().T @ X)[0]
            U, V = U.copy(), V.copy()
            U[:, group], V[:, group] = U[:, group] @ turn, V[:, group] @ turn
        C = np.zeros(tied.shape, D.dtype)
        C[:m, :n] = U.conj().T @ D @ V
        kept = np.arange(len(s)) < k
        across = ~kept[:, None] & kept[None] & ~tied
        gaps = np.where(across, s[None] ** 2 - s[:, None] ** 2, np.inf)
        turn = (C * s[None] + s[:, None] * C.conj().T) / gaps
        dP = turn + turn.conj().T
        exact = dP * s[None] + kept[:, None] * C

        live = int((s[:k] > 0).sum())
        least, gap = s[live - 1], s[live - 1] - s[s < s[live - 1]].max(initial=0)
        astray = np.linalg.norm(U[:, :live] - X @ (X.conj().T @ U[:, :live]), 2)
        if astray > 0.01:
            return  # It has not converged.
        size = np.abs(C).max() * least / gap
        found = U.conj().T @ dB @ V
        yield "bounded", np.abs(found).max(), 30 * size

        faint = least_value(values[:k], self.dtype)
        # The derivative of an iteration may have only half the digits of its vectors.
        doubt = 30 * unit / min(faint, gap) + (astray**0.5 + 100 * astray) * least / gap
        if is_cut:
            # Half the digits are left, and few if the basis cannot hold every copy.
            doubt += 30 * np.sqrt(unit * least) / gap
            doubt += (len(group) > 8) * (1 if self.finder else 0.02)
        inside = np.outer(kept, kept) & (s > 0)
        if self.name not in SMOOTH and (tied & inside).sum() > live:
            doubt += 30 * unit**0.5  # The tie is split by a quarter of this root.
        defined = (~tied | inside)[:m, :n]
        error = np.abs(found - exact[:m, :n]) * defined
        # However hard the draw, only the rounding of `A` itself may cost more than this.
        doubt = min(doubt, (1 if is_cut and self.finder else WORST) + unsure / gap)
        yield "closed form", error.max(), doubt * size
        yield "both modes", abs(modes), doubt * size * np.sqrt(m * n)
        if live == k:
            found = U.conj().T @ dX @ X.conj().T @ U
            error = np.abs(found + found.conj().T - dP[:m, :m])
            yield "projector", (error * ~tied[:m, :m]).max(), doubt * size / least
        if self.name == "low_rank" and k < n:
            # No column moves much faster than its own value allows. Ω may add a factor.
            speeds = np.linalg.norm(dX, axis=0) * np.minimum(values[:k], gap / least)
            yield "graded", speeds.max(), 1e4 * np.linalg.norm(D)


def least_value(values, dtype):
    """Return the least value that may not count as zero. Rounding grows as it falls."""
    return values[values > 8 * eps(dtype)].min()


def difference(along):
    """Return a central difference at zero, and what two step lengths leave in doubt."""
    coarse, fine = ((along(h) - along(-h)) / (2 * h) for h in (1e-5, 1e-6))
    return fine, 10 * np.linalg.norm(coarse - fine) + 1e-6 * (1 + np.linalg.norm(fine))


class Chain:
    """Six spins under gates of angle t, split after each with a bond that loses nothing.

    Each split takes the factors of earlier ones, whose values fall as powers of t.
    """

    def __init__(self, name, dtype):
        self.dtype = dtype
        # A value of t² is lost once it falls below rounding, and with it a slope of t.
        self.tolerance = 0.1 if eps(dtype) > 1e-10 else 1e-5

        def split(key, theta):
            if name == "low_rank":
                W = jaxrsvd.low_rank(key, theta, 8)
                return W.left, W.right
            X = approximation(name, key, theta, 8)[1]
            return X, X.conj().T @ theta

        def state(key, gate, spins):
            def bond(M, i):
                theta = jnp.einsum("stuv,aub,bvc->astc", gate, M[i], M[i + 1])
                left, right = (
                    half.reshape(8, 2, 8) for half in split(key, theta.reshape(16, 16))
                )
                return M.at[i].set(left).at[i + 1].set(right), None

            def sweep(M, _):
                M = jax.lax.scan(bond, M, jnp.arange(5))[0]
                return M[::-1].transpose(0, 3, 2, 1), None

            M = jnp.zeros((6, 8, 2, 8), dtype).at[:, 0, :, 0].set(spins)
            M = jax.lax.scan(sweep, M, length=4)[0]
            return jnp.einsum(
                "ua,avb,bwc,cxd,dye,ez->uvwxyz", M[0, 0], *M[1:5], M[5, ..., 0]
            )

        def loss(gate, key, spins, T):
            return (state(key, gate.reshape(2, 2, 2, 2), spins) * T).real.sum()

        self.gradient = jax.jit(jax.grad(loss))

    def checks(self, rng, _):
        seed, t = int(rng.integers(2**30)), 10 ** rng.uniform(-6, 0)
        G, T = (wide(gaussian(shape, self.dtype, seed)) for shape in ((4, 4), (2,) * 6))
        spins = np.eye(2)[rng.integers(2, size=6)]
        skew = (G - G.conj().T) / 2

        def along(h):
            gate = scipy.linalg.expm((t + h) * skew).reshape(2, 2, 2, 2)
            psi = np.einsum("u,v,w,x,y,z->uvwxyz", *spins)
            for _ in range(4):
                for i in range(5):
                    psi = np.tensordot(gate, psi, ((2, 3), (i, i + 1)))
                    psi = np.moveaxis(psi, (0, 1), (i, i + 1))
                psi = psi.T
            return (psi * T).real.sum()

        gate = scipy.linalg.expm(t * skew)
        gate_, spins_, T_ = (array.astype(self.dtype) for array in (gate, spins, T))
        gradient = wide(self.gradient(gate_, jax.random.key(seed), spins_, T_))
        slope, tolerance = difference(along)
        error = abs((gradient * (skew @ gate)).real.sum() - slope)
        yield "chain", error, tolerance + self.tolerance


def faults(problem, rng, kind):
    """Return the names of the checks made, and those that failed."""
    checks = list(problem.checks(rng, kind))
    failed = [
        f"{n}: {float(e):.2g} > {limit:.2g}" for n, e, limit in checks if not e <= limit
    ]
    return [name for name, *_ in checks], failed
