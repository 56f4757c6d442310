"""Remembers which arrays are a fit's own labels, so that `compare` can warn of testing those.

The arrays stay plain, and are forgotten with their last reference.
"""

from typing import Any
from weakref import WeakValueDictionary

import numpy as np

_FOUND: WeakValueDictionary[int, np.ndarray] = WeakValueDictionary()


def as_found(labels: np.ndarray) -> np.ndarray:
    _FOUND[id(labels)] = labels
    return labels


def were_found(values: Any) -> bool:
    return id(values) in _FOUND
