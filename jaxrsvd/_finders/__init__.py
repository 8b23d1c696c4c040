"""Range finders (Stage A of Halko et al.): an orthonormal basis for the dominant range.

A finder's `_subspace` draws a sample and has `runner.py` repeat a step a fixed number of
times. `search.py` runs the finder, and may restart a default one. `rayleigh_ritz.py` then
truncates the subspace to the rank.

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
