"""Keep caches from holding a user's functions and objects, and the arrays behind them.

The static part of an argument becomes a key in JAX's caches, which live as long as the
function that was traced. So a call borrows the user's objects (the owners): it gets weak
references to them, and traces a copy of the function, which is dropped when an owner dies.
"""

import contextlib
import inspect
import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
from jax.tree_util import Partial

T = TypeVar("T")


class Reference:
    """A strong or weak reference, compared by the identity of its live object."""

    def __init__(self, target: Any, weak: bool = False) -> None:
        # A bound method is a new object at each access, so identify it by its parts.
        is_method = inspect.ismethod(target)
        parts = (target.__self__, target.__func__) if is_method else (target,)
        self._identity = weak, *map(id, parts)
        self._kind = weakref.WeakMethod if is_method else weakref.ref
        self.get: Callable[[], Any] = lambda: target
        if weak:
            with contextlib.suppress(TypeError):  # Some types allow no weak reference.
                self.get = self._kind(target)

    def watch(self, on_death: Callable[[Any], Any]) -> Any:
        """Call `on_death` when the object dies, for as long as the result is kept."""
        with contextlib.suppress(TypeError):
            return self._kind(self.get(), on_death)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.get()(*args, **kwargs)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Reference) or other._identity != self._identity:
            return False
        return other is self or (self.get() is not None and other.get() is not None)

    def __hash__(self) -> int:
        return hash(self._identity)


Borrow = Callable[[Any], Reference]


def borrowed(tree: T) -> tuple[T, frozenset[Reference]]:
    """Return `tree` with weak references for the user's objects, and those references.

    A pytree node that holds such objects defines `borrowed(borrow)`, which returns a copy
    with `borrow(object)` in place of each.
    """
    owners = set()

    def borrow(target: Any) -> Reference:
        target = target.get() if isinstance(target, Reference) else target
        owners.add(reference := Reference(target, weak=True))
        return reference

    return borrow_all(tree, borrow), frozenset(owners)


def holds_objects(node: Any) -> bool:
    """Tell whether a node of a pytree refers to a user's function or object."""
    return isinstance(node, Partial) or hasattr(type(node), "borrowed")


def borrow_all(tree: T, borrow: Borrow) -> T:
    """Apply `borrow` to each of the user's objects in `tree`."""

    def swap(node: Any) -> Any:
        if not isinstance(node, Partial):
            return node.borrowed(borrow) if holds_objects(node) else node
        args, keywords = borrow_all((node.args, node.keywords), borrow)
        return Partial(borrow(node.func), *args, **keywords)

    return jax.tree.map(swap, tree, is_leaf=holds_objects)


class PerOwner(Generic[T]):
    """A cache with one value for each set of objects (owners), kept while they all live."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make, self._entries = make, dict[frozenset[Reference], tuple[T, list]]()

    def __getitem__(self, owners: frozenset[Reference]) -> T:
        if (entry := self._entries.get(owners)) is None:
            drop = self._entries.pop
            watches = [owner.watch(lambda _: drop(owners, None)) for owner in owners]
            entry = self._entries.setdefault(owners, (self._make(), watches))
        return entry[0]
