"""What a local solver gets: a linear map on flat vectors."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

# Writes the product of a matrix with the first vector into the second.
MatVec = Callable[[np.ndarray, np.ndarray], object]


class Tabulated:
    """A `MatVec` that may be a mere table of calls, which compiled code can run by itself.

    Attributes
    ----------
    arguments : tuple or None
        That table, and its banks but for the source and the target.
    size : int
        The length of the result, and then also that of the source.
    """

    arguments: tuple[np.ndarray, ...] | None
    size: int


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
