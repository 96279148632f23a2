"""The entropy of a bond, and the form in which a tree has those of all its bonds."""

from typing import Any

import numpy as np

from tnflow.arrays.scaling import norm


class OnEdges(dict[Any, float]):
    """``{(node, node): number}``, which is also the array of these numbers."""

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array([*self.values()], dtype)


def entropy_of(singular_values: np.ndarray) -> float:
    """Return the entropy of their squares, normalised."""
    weights = (singular_values / (norm(singular_values) or 1.0)) ** 2
    weights = weights[weights > 0]
    return float(abs(weights @ np.log(weights)))
