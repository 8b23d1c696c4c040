"""The sizes of the solver's blocks and basis."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxrsvd._operators.base import Operator
from jaxrsvd._target.choice import target

# The fewest Ritz vectors past the rank whose residuals are measured.
GUARDS = 8
# Most problems need a basis of about so many columns for each value, and so many more.
# Double precision goes with tighter tolerances.
PER_VALUE, SPARE = 2, {32: 40, 64: 64}


class Plan(NamedTuple):
    """The numbers of columns in each part of the basis.

    Attributes:
        rank: The wanted vectors.
        checked: The Ritz vectors whose residuals are measured.
        keep: The most Ritz vectors that a restart keeps.
        least: The fewest that it may keep.
        size: The full basis.
        width: A block.
        rows: The length of each column.
    """

    rank: int
    checked: int
    keep: int
    least: int
    size: int
    width: int
    rows: int


def cold_plan(A: Operator, rank: int) -> Plan:
    """Size a basis that most problems fill once or twice."""
    # Narrow blocks need fewer columns in all, but each pass over the matrix has a cost.
    if A._prefers_wide_blocks():
        width = _round_up(rank + GUARDS, target().lanes)
        # A restart to one block loses the last step's direction, and stalls on a plateau.
        return Plan(rank, width, 3 * width, 2 * width, 5 * width, width, A.shape[0])
    narrow = target().narrow_block
    size = _round_up(PER_VALUE * rank + SPARE[jnp.finfo(A.dtype).bits], narrow)
    keep = _round_up((size + rank) // 2, narrow)
    return Plan(rank, rank + GUARDS, keep, rank + GUARDS, size, narrow, A.shape[0])


def warm_plan(A: Operator, rank: int) -> Plan:
    """Size a basis for a start, and for enough fresh blocks to find the next value."""
    plan = cold_plan(A, rank)
    if plan.width > target().narrow_block:
        keep = rank + plan.width
        return plan._replace(keep=keep, least=keep, size=rank + 3 * plan.width)
    blocks, width = 6 + rank // 12, plan.width
    return plan._replace(keep=rank + blocks // 2 * width, size=rank + blocks * width)


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
