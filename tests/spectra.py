"""Random spectra that fool a stopping rule, and the promise that `rtol` makes on them."""

from unittest import mock

import numpy as np
import scipy.sparse

import jaxrsvd
from jaxrsvd._operators.algebra import Wrapper
from jaxrsvd._operators.base import pytree, static
from jaxrsvd._operators.capabilities import Cost
from tests.support import eps, haar, wide

KINDS = ("plateau", "steps", "cluster", "dominant", "repeated", "power", "low rank")
WHICH = ("singular", "magnitude", "largest", "smallest")
ROUNDINGS = 16


def draw_values(rng, kind, size, rank, rtol):
    """Return descending values that are not negative."""
    j = np.arange(size)
    slope = np.linspace(1, rng.uniform(0, 0.9), size)
    tail = slope if rng.integers(2) else (j + 1.0) ** -rng.uniform(0.3, 2)
    small = max(rtol, 1e-7) * 10 ** rng.uniform(-1, 2)

    def stacked(*parts, drop):
        head = np.concatenate(parts)
        return np.concatenate([head, head.min() * drop * tail])[:size]

    drop = rng.choice([0.999, 0.99, 0.9, 0.7, 0.1])
    wide = int(rng.integers(rank, size * 3 // 4))
    few = int(rng.integers(1, rank + 1))
    if kind == "plateau":  # A few values just above a long plateau.
        values = stacked(np.full(few, 1 + small), np.ones(wide), drop=drop)
    elif kind == "steps":
        length = rng.integers(2, 3 * rank + 3)
        values = (1 + min(10 * small, 0.5) * rng.random()) ** -(j // length * 1.0)
    elif kind == "cluster":  # It lies across the cut.
        count = rng.choice([rank + 3, wide])
        cluster = 1 + small * rng.random(count) ** rng.choice([1, 4])
        values = stacked(rng.uniform(1, 3, few - 1), cluster, drop=drop)
    elif kind == "dominant":
        large = 10 ** rng.uniform(1, 4.5) * rng.choice([np.ones(few), rng.random(few)])
        values = stacked(1 + large, [1.0], drop=drop)
    elif kind == "repeated":
        copies = 1 + rng.choice([0, 1e-2]) * small * rng.integers(3, size=few)
        values = stacked(
            rng.uniform(1, 3, rng.integers(rank - few + 1)), copies, drop=drop
        )
    elif kind == "power":
        ratio = rng.uniform(0.4, 0.99)
        values = rng.choice([tail, ratio**j, ratio ** (10 * j)])
    else:
        values = np.where(j < few, rng.choice([np.ones(size), tail]), 0)
    return np.sort(values)[::-1]


def signed(rng, values, which):
    """Give values signs, or a shift, under which `which` still wants the first ones."""
    if which == "magnitude":
        by_value = np.where(values > rng.choice(values[: len(values) // 8]), 1, -1)
        signs = rng.choice(
            [rng.choice([-1, 1], len(values)), by_value, 1 + 0 * by_value]
        )
        return values * signs * rng.choice([-1, 1])
    if which != "singular":
        values = values - rng.choice([0, 0.5, 2]) * values[len(values) // 8]
    return -values if which == "smallest" else values


def ordered(values, which):
    """Return eigenvalues, most wanted first, as `which` scores them."""
    scores = {"largest": values, "smallest": -values}.get(which, np.abs(values))
    return np.sort(scores)[::-1]


@pytree
class Priced(Wrapper):
    """A matrix that claims a cost, by which the solver picks its method."""

    cost: Cost = static()

    def matmat(self, X):
        return self.operator.matmat(X)

    def rmatmat(self, Y):
        return self.operator.rmatmat(Y)

    def _cost(self):
        return self.cost


COSTS = {"dense": None, "cheap": Cost(column=0), "dear": Cost(by_column=True)}


class Trial:
    """Matrices of one shape and type with fixed vectors, and `svd` or `eigh` on them."""

    def __init__(self, shape, dtype, which, rank, seed=0, cost="dense"):
        self.dtype, self.which, self.rank, self.cost = dtype, which, rank, COSTS[cost]
        self.U = haar(shape[0], min(shape), dtype, seed)
        singular = which == "singular"
        self.V = haar(shape[1], min(shape), dtype, seed + 1) if singular else self.U

    def matrix(self, values):
        return ((self.U * values) @ self.V.conj().T).astype(self.dtype)

    @mock.patch("jaxrsvd._solver.filtering.FILTERED_SIZE", 0)
    def solve(self, key, A, **options):
        A = Priced(jaxrsvd.as_operator(A), self.cost) if self.cost else A
        if self.which == "singular":
            return jaxrsvd.svd(key, A, self.rank, full_output=True, **options)
        return jaxrsvd.eigh(
            key, A, self.rank, which=self.which, full_output=True, **options
        )

    def excess(self, result, values, rtol):
        """Return the largest error as a multiple of what the promise allows."""
        found = result.S if self.which == "singular" else result.eigenvalues
        exact = ordered(values, self.which)[: self.rank]
        rounding = ROUNDINGS * eps(self.dtype) * np.abs(values).max()
        allowed = np.maximum(rtol * np.abs(exact), rounding)
        return (np.abs(ordered(wide(found), self.which) - exact) / allowed).max()


class Graphs(Trial):
    """Sparse Laplacians L of many separate cycles, or with their degrees the pair L, D."""

    def __init__(self, nodes, dtype, which, rank, degrees=False):
        self.nodes, self.dtype, self.which, self.rank = nodes, dtype, which, rank
        self.cost, self.degrees = None, degrees

    def draw(self, rng):
        """Return the matrices and their eigenvalues."""
        typical = int(
            rng.choice([4, 16, 64, self.nodes // rng.integers(2, 2 * self.rank + 2)])
        )
        lengths = 3 + rng.choice(
            [rng.poisson(typical, self.nodes), np.full(self.nodes, typical)]
        )
        ends = np.cumsum(lengths)
        ends = np.r_[ends[ends < self.nodes - 2], self.nodes]
        lengths, node = np.diff(ends, prepend=0), np.arange(self.nodes)
        first, length = np.repeat(ends - lengths, lengths), np.repeat(lengths, lengths)
        weights = np.repeat(
            2.0 ** rng.integers(rng.choice([1, 3]), size=len(ends)), lengths
        )
        edges = weights, (node, first + (node - first + 1) % length)
        W = scipy.sparse.csr_array(edges, 2 * (self.nodes,))
        D, values = (
            scipy.sparse.diags_array(2 * weights),
            1 - np.cos(2 * np.pi * (node - first) / length),
        )
        L = (D - W - W.T).astype(self.dtype)
        if not self.degrees:
            return L, 2 * weights * values
        return [M.astype(self.dtype) for M in (L, D, D.power(-1))], values

    def solve(self, key, A, **options):
        if not self.degrees:
            return super().solve(key, A, **options)
        return jaxrsvd.generalized_eigh(
            key, *A, self.rank, which=self.which, full_output=True, **options
        )
