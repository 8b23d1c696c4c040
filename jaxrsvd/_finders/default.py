"""The tuned default finder."""

from jaxrsvd._finders.base import Finder
from jaxrsvd._finders.krylov import BlockKrylov
from jaxrsvd._finders.subspace import SubspaceIteration
from jaxrsvd._sketches.independent import Gaussian, Rademacher
from jaxrsvd._strategy import check_strategy

# Products run fastest when the width fills whole vector registers.
LANES = 16
MIN_OVERSAMPLE = 6
# From this width on, the chance that random signs miss a direction is negligible.
RADEMACHER_WIDTH = 32


def default_width(rank: int) -> int:
    """Return the number of samples that the default finder draws."""
    return -(-(rank + MIN_OVERSAMPLE) // LANES) * LANES


def choose_finder(finder: Finder | None, rank: int, *, rough: bool = False) -> Finder:
    """Return `finder`, or the default for this rank.

    Four Krylov blocks match 7 subspace iterations with half the products. Three do on
    power-law spectra, but not on flat ones or on a signal just above noise. A `rough`
    basis, which only has to pick columns, takes one subspace iteration.
    """
    if finder is not None:
        check_strategy(finder, Finder, "SubspaceIteration()")
        return finder
    width = default_width(rank)
    sketch = Rademacher() if width >= RADEMACHER_WIDTH else Gaussian()
    if rough:
        return SubspaceIteration(iterations=1, oversample=width - rank, sketch=sketch)
    return BlockKrylov(iterations=3, oversample=width - rank, sketch=sketch)
