"""The array type used throughout, and the passage between a model's dimensions and OpenMM's three."""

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
