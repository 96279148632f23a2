"""What a local solver gets: a linear map on flat vectors."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

# Writes the product of a matrix with the first vector into the second.
MatVec = Callable[[np.ndarray, np.ndarray], object]


class LinearMap(Protocol):
    """A square matrix that is known by its products."""

    # The absolute error of `apply_single` on a unit vector; infinite if it is not to be used.
    single_error: float

    @property
    def apply(self) -> MatVec:
        """The product."""

    @property
    def apply_single(self) -> MatVec:
        """The product in single precision."""
