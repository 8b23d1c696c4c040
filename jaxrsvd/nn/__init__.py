"""Low-rank weights for neural networks, as plain functions of pytrees."""

from jaxrsvd import _moved
from jaxrsvd._weights.choice import WeightInputs
from jaxrsvd.nn._adapter_tools import combine_adapters, extract_adapters
from jaxrsvd.nn._adapters import attach_adapters, init_adapters, merge_adapters
from jaxrsvd.nn._calibrate import calibrate
from jaxrsvd.nn._compress import compress, decompress
from jaxrsvd.nn._dense import apply_dense, init_dense
from jaxrsvd.nn._factored import factored, formed_weights
from jaxrsvd.nn._report import CompressionReport, WeightReport
from jaxrsvd.nn._saving import describe, template
from jaxrsvd.nn._threshold import soft_threshold

__all__ = [
    "CompressionReport",
    "WeightInputs",
    "WeightReport",
    "apply_dense",
    "attach_adapters",
    "calibrate",
    "combine_adapters",
    "compress",
    "decompress",
    "describe",
    "extract_adapters",
    "factored",
    "formed_weights",
    "init_adapters",
    "init_dense",
    "merge_adapters",
    "soft_threshold",
    "template",
]
_moved.publish(__name__)
