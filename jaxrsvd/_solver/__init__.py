"""The solver for `rtol`: one restarted block Lanczos, for Hermitian problems.

| File | Its job |
|---|---|
| `problems.py` | How to multiply, in which inner product, and which values rank first |
| `lanczos.py` | The iteration: fill a basis, take its Ritz pairs, restart |
| `residuals.py` | The residuals of Ritz pairs, and their rounding errors |
| `stopping.py` | Error estimates, and when to stop or to probe for a missing value |
| `filtering.py` | A Chebyshev polynomial around a problem whose products are cheap |
| `info.py` | The `Info` that reports the outcome |

Nothing here is differentiated. `_derivatives/` gives converged vectors their tangents.
"""
