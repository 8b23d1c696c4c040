"""Keep pickles loading. They name the module that held each class when they were made."""

import importlib
import sys

MOVED = {
    "_factorizations.streaming": "_streaming.sketch",
    "_factorizations.streaming_panels": "_streaming.panels",
    "_finders.find_range": "_finders.basis",
    "_operators.csr": "_operators.sparse.csr",
    "_operators.layout": "_weights.layout",
    "_sketches.orthonormal": "_sketches.independent",
    "_solver": "_finders",
    "_solver.info": "_finders.info",
    "nn._weights": "_weights",
}
for name in ("autodiff", "hoisting", "linear"):
    MOVED[f"_operators.{name}"] = f"_operators.functions.{name}"
for name in ("foreign", "open_matrix", "reader", "sources", "stored"):
    MOVED[f"_operators.{name}"] = f"_operators.host.{name}"

for old, new in MOVED.items():
    sys.modules[f"jaxrsvd.{old}"] = importlib.import_module(f"jaxrsvd.{new}")
