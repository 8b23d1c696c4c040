"""Call the host from a compiled program, and bring its exceptions and Ctrl-C back out."""

import contextlib
import dataclasses
import functools
import os
import signal
import socket
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.experimental import io_callback
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxrsvd._jax.batching import define_vmap, map_in_turn
from jaxrsvd._jax.control import vary, varying_axes
from jaxrsvd._operators.lifetimes import Borrow

R = TypeVar("R")


class Host:
    """A matrix that lives outside JAX. Equal hosts share their compiled programs."""

    shape: tuple[int, int]
    dtype: np.dtype

    def identity(self) -> Hashable:
        """Return a value that distinguishes this host from others of its class."""
        raise NotImplementedError

    def borrowed(self, borrow: Borrow) -> "Host":
        """Return a copy that refers to the user's object through `borrow`."""
        raise NotImplementedError

    def unchanged(self) -> contextlib.AbstractContextManager:
        """Return a context that raises if the matrix was modified within it."""
        return contextlib.nullcontext()

    def abandon(self) -> None:
        """Release what a program that failed midway has left open."""

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and other.identity() == self.identity()

    def __hash__(self) -> int:
        return hash(self.identity())


@dataclasses.dataclass(eq=False)
class _Watch:
    """A running `supervised` call, and the first exception of its callbacks."""

    hosts: set[Host]
    interrupted: Callable[[], bool]
    error: BaseException | None = None


_watches: set[_Watch] = set()


def hosts_in(tree: Any) -> set[Host]:
    """Return the hosts of the operators in a pytree."""
    nodes = jax.tree.leaves(tree, is_leaf=_has_host)
    return {node.host for node in nodes if _has_host(node)}


def supervised(program: Callable[[], R], hosts: set[Host]) -> R:
    """Run a compiled program so that Ctrl-C and its hosts' exceptions reach the caller.

    Left to itself, JAX logs the exception of a callback and raises one of its own.
    """
    if not hosts:
        return program()
    with contextlib.ExitStack() as stack:
        watch = _Watch(hosts, stack.enter_context(_noticing_interrupts()))
        _watches.add(watch)
        stack.callback(_watches.discard, watch)
        for host in hosts:
            stack.enter_context(host.unchanged())
        try:
            return jax.block_until_ready(program())
        except BaseException as error:
            for host in hosts:
                host.abandon()
            cause = KeyboardInterrupt() if watch.interrupted() else watch.error or error
        raise cause


def call_host(host: Host, function: Callable, results: Any, *arguments: Array) -> Any:
    """Call a function of NumPy arrays that may raise, and must not call JAX.

    Raising is undefined in a `pure_callback`, so this lowers to an `io_callback`. Before
    lowering it counts as pure, since JAX refuses I/O in derivatives and mapped loops.
    """

    def callback(*arguments: Array) -> Any:
        watches = [watch for watch in _watches.copy() if host in watch.hosts]
        try:
            if any(watch.interrupted() for watch in watches):
                raise KeyboardInterrupt
            return function(*map(np.asarray, arguments))
        except BaseException as error:
            if not watches:
                raise
            for watch in watches:
                watch.error = watch.error or error
            return None  # A missing result stops the program too, and is not logged.

    structure: Any
    types, structure = jax.tree.flatten(results)
    axes = varying_axes(arguments)
    flat = _call_p.bind(
        *vary(arguments, axes),
        function=lambda *arguments: jax.tree.leaves(callback(*arguments)),
        types=tuple(types),
    )
    return structure.unflatten(flat)


def _call(*arguments: Array, function: Callable, types: tuple) -> list:
    return io_callback(function, list(types), *arguments)


def _abstract(first: Any, *_: Any, function: Callable, types: tuple) -> list:
    unsplit = first.sharding.update(spec=jax.P())
    return [
        first.update(shape=t.shape, dtype=t.dtype, weak_type=False, sharding=unsplit)
        for t in types
    ]


def _batch(arguments: Any, axes: Any, **parameters: Any) -> tuple[list, list]:
    results = map_in_turn(
        functools.partial(_call_p.bind, **parameters), arguments, axes
    )
    return results, [0] * len(results)


def _has_host(node: Any) -> bool:
    return isinstance(getattr(node, "host", None), Host)


_call_p = Primitive("jaxrsvd_call_host")
_call_p.multiple_results = True
_call_p.def_impl(_call)
_call_p.def_abstract_eval(_abstract)
mlir.register_lowering(_call_p, mlir.lower_fun(_call))
define_vmap(_call_p, _batch)


@contextlib.contextmanager
def _noticing_interrupts() -> Iterator[Callable[[], bool]]:
    """Yield a function that tells whether a `KeyboardInterrupt` is due.

    Python runs signal handlers only on the main thread, and only between its own
    instructions, but it writes each signal to the wakeup descriptor at once.
    """
    on_main = threading.current_thread() is threading.main_thread()
    if not on_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield lambda: False
        return
    receiver, sender = socket.socketpair()
    signals = bytearray()

    def interrupted() -> bool:
        with contextlib.suppress(OSError):
            signals.extend(receiver.recv(4096))
        return signal.SIGINT in signals

    with receiver, sender:
        receiver.setblocking(False)
        sender.setblocking(False)
        previous = signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
        try:
            yield interrupted
        finally:
            signal.set_wakeup_fd(previous)
            interrupted()
            if signals and previous != -1:  # An event loop is waiting for them.
                with contextlib.suppress(OSError):
                    os.write(previous, signals)
