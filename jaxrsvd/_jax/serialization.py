"""Let `jax.export` serialize functions that take or return the library's pytrees.

Users' files hold the names of these classes and of their fields, so those must stay.
"""

import json
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")


def serializable(kind: type[T]) -> type[T]:
    """Register a named tuple, or a pytree whose static fields are plain values."""
    name = f"jaxrsvd.{kind.__name__}"
    if issubclass(kind, tuple):
        jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    else:
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=name,
            serialize_auxdata=_encode,
            deserialize_auxdata=_decode,
        )
    return kind


def _encode(fields: Any) -> bytes:
    return json.dumps(fields, default=lambda field: {"precision": field.name}).encode()


def _decode(text: bytes) -> tuple:
    fields = json.loads(text, object_hook=lambda obj: lax.Precision[obj["precision"]])
    return tuple(tuple(field) if isinstance(field, list) else field for field in fields)
