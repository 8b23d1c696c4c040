"""Random matrices of the kinds that have misled low-rank methods."""

import numpy as np

from tests.support import gaussian, hermitian, wide, with_spectrum


def draw_spectrum(rng, n):
    j = np.arange(n)
    levels = rng.choice(10 ** -rng.uniform(0, 10, 3), n)
    spectra = [
        rng.uniform(0.01, 0.99) ** j,  # Often far past machine precision.
        (j + 1.0) ** -rng.uniform(0, 4),
        np.where(j < rng.integers(n + 1), 1, 10 ** -rng.uniform(0, 20)),
        np.where(j < rng.integers(n + 1), rng.random(n), 0),
        levels * (1 + 10 ** -rng.uniform(3, 17) * rng.random(n)),  # Clusters.
        np.where(j == 0, 10 ** rng.uniform(2, 8), rng.uniform(0.3, 1) ** j),
    ]
    return spectra[rng.integers(len(spectra))]


def draw_weights(rng, n):
    """Return factors for rows or columns: none, a few outliers, or mixed units."""
    outliers = np.ones(n)
    places = rng.choice([0, n - 1, *rng.integers(n, size=2)], rng.integers(1, 3))
    outliers[places] = 10 ** rng.uniform(2, 7)
    return [np.ones(n), np.ones(n), outliers, 10 ** rng.uniform(-3, 3, n)][
        rng.integers(4)
    ]


def draw_repeats(rng, n):
    """Return indices of rows or columns: all distinct, a few that recur, or just one."""
    return [np.arange(n), rng.integers(n, size=n), rng.integers(min(n, 2), size=n)][
        rng.integers(3)
    ] % rng.choice([n, n, 1, 7])


def draw_matrix(rng, shape, dtype, kind="general"):
    """Draw a matrix that is "general", "hermitian" or "semidefinite"."""
    values, seed = draw_spectrum(rng, min(shape)), rng.integers(2**30)
    double = wide(np.zeros(0, dtype)).dtype
    if kind == "hermitian":
        values = values * rng.choice([-1, 1], len(values))
    style = rng.random()
    if style < 0.15:  # Coordinate vectors, and exact zeros.
        A = np.eye(*shape) * np.pad(
            rng.permutation(values), (0, shape[1] - len(values))
        )
    elif kind != "general":
        A = hermitian(shape[0], values, double, seed)
    elif style < 0.3:
        A = gaussian(shape, double, seed)
    else:
        A = with_spectrum(shape, values, double, seed)

    rows, columns = (draw_weights(rng, n) for n in shape)
    if kind != "general":
        rows = columns = np.sqrt(rows)
    A = A * rows[:, None] * columns
    if rng.random() < 0.2:
        rows, columns = (draw_repeats(rng, n) for n in shape)
        A = A[rows][:, columns if kind == "general" else rows]
    if rng.random() < 0.2:
        means = rng.standard_normal(shape[1]) if kind == "general" else 1
        A = A + means * 10 ** rng.uniform(0, 5) * np.abs(A).mean()
    size = 10 ** rng.choice([0, rng.uniform(-15, 25)])
    return (A * (size / (np.abs(A).max() or 1))).astype(dtype)
