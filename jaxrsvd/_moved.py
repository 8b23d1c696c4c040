"""Keep pickles opening. They name the module that held each class when they were made."""

import importlib
import importlib.util
import inspect
import sys

# Each module that a pickle may name and that is gone, and a module that has its names.
# If pickles took only public names from it, "jaxrsvd" serves and never needs to change.
MOVED = {
    "jaxrsvd._factorizations.streaming": "jaxrsvd",
    "jaxrsvd._factorizations.streaming_panels": "jaxrsvd._streaming.panels",
    "jaxrsvd._finders.find_range": "jaxrsvd",
    "jaxrsvd._operators.autodiff": "jaxrsvd",
    "jaxrsvd._operators.csr": "jaxrsvd._operators.sparse.csr",
    "jaxrsvd._operators.layout": "jaxrsvd._weights.layout",
    "jaxrsvd._operators.linear": "jaxrsvd",
    "jaxrsvd._operators.open_matrix": "jaxrsvd",
    "jaxrsvd._sketches.orthonormal": "jaxrsvd",
    "jaxrsvd._solver.info": "jaxrsvd",
    "jaxrsvd.nn._weights": "jaxrsvd._weights.choice",
}


def alias(old: str, new: str) -> None:
    """Make an import of the module `old` give `new`, whether or not its package is left."""
    package = old.rpartition(".")[0]
    if not _is_importable(package):
        alias(package, "jaxrsvd")
    sys.modules[old] = importlib.import_module(new)


def publish(package: str) -> None:
    """Make a public module the home of the classes that it exports, which pickles name."""
    module = sys.modules[package]
    for kind in filter(
        inspect.isclass, (getattr(module, name) for name in module.__all__)
    ):
        # Doctest skips a method whose module is not that of its class.
        for member in vars(kind).values():
            method = getattr(member, "__func__", member)
            if inspect.isfunction(method) and method.__module__ == kind.__module__:
                method.__module__ = package
        kind.__module__ = package


def _is_importable(name: str) -> bool:
    try:
        return name in sys.modules or importlib.util.find_spec(name) is not None
    except ModuleNotFoundError:  # Its own package is gone too.
        return False


for old, new in MOVED.items():
    alias(old, new)
