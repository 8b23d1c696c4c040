"""Stage A at fixed work: an orthonormal basis for the dominant range of a matrix.

A finder's `_subspace` draws a sample and has `runner.py` repeat a step. `search.py` runs
it, and for a default may restart it. `rayleigh_ritz.py` then cuts the subspace down to
the rank.

| Method | Where |
|---|---|
| Algorithm 4.1 of Halko et al., one sample | `subspace.py`, with no iterations |
| Algorithm 4.2, a basis that grows | `probing.py` as printed, `adaptive.py` in blocks |
| Algorithm 4.3, power iteration | `subspace.py` |
| Algorithm 4.4, subspace iteration | `subspace.py` |
| Algorithm 4.5, a structured sample | Algorithm 4.1 with the sketch `SRFT` |
| Block Krylov and block Lanczos | `krylov.py`, tuned in `default.py` |
| Subspace iteration with a Chebyshev filter | `chebyshev.py` |
"""
