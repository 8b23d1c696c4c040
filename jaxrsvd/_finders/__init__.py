"""Stage A: an orthonormal basis for the dominant range of a matrix.

`basis.py` is the entrance. It runs a finder, whose step `runner.py` repeats and whose
subspace `rayleigh_ritz.py` cuts down, or for `rtol` the solver.

| Method | Where |
|---|---|
| Algorithm 4.1 of Halko et al., one sample | `subspace.py`, with no iterations |
| Algorithm 4.2, a basis that grows | `probing.py` as printed, `adaptive.py` in blocks |
| Algorithm 4.3, power iteration | `subspace.py` |
| Algorithm 4.4, subspace iteration | `subspace.py` |
| Algorithm 4.5, a structured sample | Algorithm 4.1 with the sketch `SRFT` |
| Block Krylov and block Lanczos | `krylov.py`, tuned in `default.py` |
| Subspace iteration with a Chebyshev filter | `chebyshev.py` |
| The solver: block Lanczos with restarts | `restarted.py`, `stopping.py` and `info.py` |
"""
