"""Files can move without breaking pickles."""

import doctest
import importlib
import pickle
from pathlib import Path

import pytest

import jaxrsvd
from jaxrsvd import _moved


@pytest.mark.parametrize("package", ["jaxrsvd", "jaxrsvd.nn", "jaxrsvd.optim"])
def test_a_pickle_names_the_public_module_of_a_public_name(package):
    module = importlib.import_module(package)
    for name in module.__all__:
        content = pickle.dumps(getattr(module, name), protocol=0)
        assert content.startswith(f"c{package}\n{name}\n".encode())


def test_doctest_finds_public_classes_and_their_methods():
    found = {test.name for test in doctest.DocTestFinder().find(jaxrsvd)}
    methods = {f"jaxrsvd.StreamingSketch.{name}" for name in ("create", "add_rows")}
    assert {"jaxrsvd.StreamingSketch", *methods} <= found


def test_no_alias_hides_a_module():
    root = Path(jaxrsvd.__file__).parents[1]
    for old in _moved.MOVED:
        path = root.joinpath(*old.split("."))
        assert not path.with_suffix(".py").exists(), old
        assert not (path / "__init__.py").exists(), old
