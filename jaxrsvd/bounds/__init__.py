"""A priori error bounds as functions of a spectrum, for choosing a finder's settings.

Each bounds ‖A - QQᴴA‖ in exact arithmetic, where Q is the basis that
`SubspaceIteration(iterations=q, oversample=p)` finds for rank k. The numbers of theorems
are those of Halko, Martinsson and Tropp (2011).

Two arguments extend any bound in the spectral norm. Neither has a Frobenius version.

- `iterations=q` applies the bound to the singular values raised to the power 2q + 1, and
  takes that root of the result (Theorem 9.2).
- `truncated=True` adds σₖ₊₁, which makes it a bound on the error of `svd` (Theorem 9.3).

`expected_error` and `probable_error` are proved for real matrices only.
"""

from jaxrsvd.bounds._deterministic import deterministic_error
from jaxrsvd.bounds._gaussian import expected_error, probable_error
from jaxrsvd.bounds._srft import srft_error, srft_oversample

__all__ = [
    "deterministic_error",
    "expected_error",
    "probable_error",
    "srft_error",
    "srft_oversample",
]
