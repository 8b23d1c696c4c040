"""Which target a call is traced for."""

from contextlib import AbstractContextManager
from typing import Any

import jax

from jaxrsvd._checks import check_choice
from jaxrsvd._jax.rules import tuning
from jaxrsvd._target.base import Target
from jaxrsvd._target.cpu import CPU
from jaxrsvd._target.gpu import GPU, installed_gpu
from jaxrsvd._target.tpu import TPU

TARGETS = {device.name: device for device in (CPU, GPU, TPU)}


def tuned_for(name: str) -> AbstractContextManager[None]:
    """Make the calls that are traced inside use one device's methods, wherever they run.

    By default a call follows the device of its arrays, and under `jit` the default device.
    Name another to export for it, or to try on a CPU what it would compute: reduced
    precision is then rounded as on that device. A `jit` around the call traces again.

    Args:
        name: "cpu", "gpu" or "tpu".

    Returns:
        A context manager, which holds for the current thread.

    Examples:
        >>> with jaxrsvd.tuned_for("gpu"):
        ...     print(jaxrsvd.svd(key, jnp.diag(0.5 ** jnp.arange(200.0)), 3).S)
        [1.   0.5  0.25]
    """
    check_choice(name, "name", tuple(TARGETS))
    return tuning(_named(name))


def target(arguments: Any = ()) -> Target:
    """Return the target in force, or else that of the device which a call will run on."""
    return tuning.value or _named(_platform(arguments))


def lacks_doubles() -> bool:
    """Tell whether float64 is missing: the call runs on a TPU, not only tuned for one."""
    return target().name == jax.default_backend() == "tpu"


def _named(name: str) -> Target:
    """Return the target of a platform. An unknown accelerator is taken for a GPU."""
    named = TARGETS.get(name, GPU)
    return installed_gpu() if named is GPU else named


def _platform(arguments: Any) -> str:
    for leaf in jax.tree.leaves(arguments):
        # Outside `jit`, the tracer of a derivative still holds the concrete array.
        array = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
        if getattr(array, "committed", False):
            return next(iter(array.devices())).platform
    device = jax.sharding.get_abstract_mesh().abstract_device
    device = (
        getattr(device, "platform", None) or jax.config.values["jax_default_device"]
    )
    return getattr(device, "platform", device) or jax.default_backend()
