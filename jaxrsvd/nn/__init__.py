"""Low-rank weights for neural networks, as plain functions of pytrees."""

from jaxrsvd.nn._adapters import attach_adapters, init_adapters, merge_adapters
from jaxrsvd.nn._compress import compress, decompress
from jaxrsvd.nn._dense import apply_dense, init_dense
from jaxrsvd.nn._report import CompressionReport, WeightReport
from jaxrsvd.nn._threshold import soft_threshold

__all__ = [
    "CompressionReport",
    "WeightReport",
    "apply_dense",
    "attach_adapters",
    "compress",
    "decompress",
    "init_adapters",
    "init_dense",
    "merge_adapters",
    "soft_threshold",
]
