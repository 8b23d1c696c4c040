"""The suites: each module here defines a `SUITE`, which takes the module's name."""

import importlib
import pkgutil

from benchmarks.suite import Suite

SUITES: dict[str, Suite] = {
    module.name: importlib.import_module(f"{__name__}.{module.name}").SUITE
    for module in pkgutil.iter_modules(__path__)
}
