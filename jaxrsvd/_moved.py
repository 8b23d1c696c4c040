"""Keep pickles loadable when classes move: a pickle names each class by its module."""

import importlib
import inspect
import sys

# Maps each removed module that a pickle may name to one that has the same names.
# If those names are all public, "jaxrsvd" serves, and the entry never needs to change.
MOVED = {
    "jaxrsvd._factorizations.streaming": "jaxrsvd",
    "jaxrsvd._factorizations.streaming_panels": "jaxrsvd._streaming.panels",
    "jaxrsvd._finders.basis": "jaxrsvd",
    "jaxrsvd._finders.find_range": "jaxrsvd",
    "jaxrsvd._finders.info": "jaxrsvd",
    "jaxrsvd._finders.warm": "jaxrsvd",
    "jaxrsvd._operators.autodiff": "jaxrsvd",
    "jaxrsvd._operators.csr": "jaxrsvd._operators.sparse.csr",
    "jaxrsvd._operators.layout": "jaxrsvd._weights.layout",
    "jaxrsvd._operators.linear": "jaxrsvd",
    "jaxrsvd._operators.open_matrix": "jaxrsvd",
    "jaxrsvd._sketches.orthonormal": "jaxrsvd",
    "jaxrsvd.nn._weights": "jaxrsvd._weights.choice",
}


def publish(package: str) -> None:
    """Set each export's `__module__` to the public `package`, for pickles to record."""
    module = sys.modules[package]
    for exported in (getattr(module, name) for name in module.__all__):
        # Doctest skips a method whose module is not that of its class.
        for member in vars(exported).values() if inspect.isclass(exported) else ():
            method = getattr(member, "__func__", member)
            if inspect.isfunction(method) and method.__module__ == exported.__module__:
                method.__module__ = package
        exported.__module__ = package


for old, new in MOVED.items():
    sys.modules[old] = importlib.import_module(new)
