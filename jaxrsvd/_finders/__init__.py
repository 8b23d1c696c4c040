"""Stage A: an orthonormal basis for the dominant range of a matrix.

| Method | Where |
|---|---|
| Algorithm 4.1 of Halko et al., one sample | `subspace.py`, with no iterations |
| Algorithm 4.2, a basis that grows | `probing.py` as printed, `adaptive.py` in blocks |
| Algorithm 4.3, power iteration | `subspace.py` |
| Algorithm 4.4, subspace iteration | `subspace.py` |
| Algorithm 4.5, a structured sample | Algorithm 4.1 with the sketch `SRFT` |
| Block Krylov and block Lanczos | `krylov.py`, tuned in `default.py` |
| Subspace iteration with a Chebyshev filter | `chebyshev.py` |
| Block Lanczos with restarts, for `rtol` | `../_solver/` |

`runner.py` repeats a method's step, and `rayleigh_ritz.py` cuts its basis down.
"""
