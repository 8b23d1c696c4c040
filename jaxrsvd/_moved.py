"""Keep pickles loading. They name the module that held each class when they were made."""

import importlib
import sys

MOVED = {
    "_factorizations.streaming": "_streaming.sketch",
    "_factorizations.streaming_panels": "_streaming.panels",
    "_operators.csr": "_operators.sparse.csr",
    "_solver": "_finders",
    "_solver.info": "_finders.info",
}

for old, new in MOVED.items():
    sys.modules[f"jaxrsvd.{old}"] = importlib.import_module(f"jaxrsvd.{new}")
