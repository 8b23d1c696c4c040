"""Optax transformations that keep, or send, only the leading subspace of a gradient."""

from jaxrsvd import _moved
from jaxrsvd.optim._average import AverageLowRankState, average_low_rank
from jaxrsvd.optim._transform import ProjectLowRankState, project_low_rank

__all__ = [
    "AverageLowRankState",
    "ProjectLowRankState",
    "average_low_rank",
    "project_low_rank",
]
_moved.publish(__name__)
