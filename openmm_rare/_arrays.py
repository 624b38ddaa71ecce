"""The array type used throughout, and the passage between a model's dimensions and OpenMM's three."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def in_three_dimensions(vectors: Array) -> Array:
    """Pad the last axis with zeros."""
    if vectors.shape[-1] == 3:
        return np.ascontiguousarray(vectors)
    padded = np.zeros((*vectors.shape[:-1], 3))
    padded[..., : vectors.shape[-1]] = vectors
    return padded


def are_equal(one: Any, other: Any) -> bool:
    """Return whether two values are equal, through dataclasses, lists and arrays."""
    if type(one) is not type(other):
        return False
    if is_dataclass(one):
        return all(are_equal(getattr(one, field.name), getattr(other, field.name)) for field in fields(one))
    if isinstance(one, list):
        return len(one) == len(other) and all(map(are_equal, one, other))
    return np.array_equal(one, other)
