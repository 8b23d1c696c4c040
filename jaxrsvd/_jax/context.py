"""The variable that holds the target. JAX traces a function again when it changes."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")

tuning = jax.make_user_context(None)


def with_this_target(rule: Callable[P, R]) -> Callable[P, R]:
    """Give the present target to a rule, which JAX may call after the context has ended."""
    target = tuning.value

    @functools.wraps(rule)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with tuning(target):
            return rule(*args, **kwargs)

    return call
