"""Accuracy on demand: `rtol`, `max_steps`, `start` and `full_output`.

| File | Its job |
|---|---|
| `request.py` | Check those options, and choose between a finder and the solver |
| `solve.py` | Try a warm start, and then a cold one |
| `refine.py` | Improve the vectors of a warm start |
| `restarted.py` | The solver: block Lanczos with thick restarts |
| `plan.py` | The sizes of its blocks and its basis |
| `ritz.py` | Ritz values and vectors, and their residuals |
| `errors.py` | From residuals to the errors in the values |
| `stopping.py` | When to stop, and when to draw fresh columns |
| `info.py` | What the user is told |
"""
