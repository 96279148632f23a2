"""A local product or an environment update, as a list of NumPy calls on fixed buffers."""

import abc
import collections
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.products import Bound
from tnflow.kernels.groups import Group
from tnflow.kernels.routine import KEPT, LOADED, Routine

Parts = Sequence[tuple[Group, Routine]]


class Kernel(abc.ABC):
    """The calls of some routines that add up to one result, for one shape and precision.

    `bind` takes in the environment blocks of each local problem, and `apply` is all that is left
    for the Krylov loop. Kernels share their memory, so only the one of each precision that was
    bound last can be applied.

    Attributes
    ----------
    vector, result : ndarray
        The flat input and the output. Channels that no group fills are zero.
    """

    vector: np.ndarray
    result: np.ndarray

    def __init__(self, dtype: Any) -> None:
        self._dtype = np.dtype(dtype)
        self._loads: list[tuple[np.ndarray, int, Any]] = []
        self._setup: list[Bound] = []
        self._calls: list[Bound] = []

    @abc.abstractmethod
    def block(self, identity: int | None) -> Any:
        """Return a copy of the result of an update, with its identity channel filled in."""

    def bind(self, blocks: Sequence[Any]) -> None:
        """Take in the environment blocks, and prepare the matrices that depend on them."""
        self._load(blocks)
        for function, arguments in self._setup:
            function(*arguments)

    def run(self) -> None:
        """Compute `result` from `vector`."""
        for function, arguments in self._calls:
            function(*arguments)

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        """Write the product with the flat vector `x` into `out`."""
        self.vector[...] = x
        for function, arguments in self._calls:
            function(*arguments)
        out[...] = self.result

    @abc.abstractmethod
    def _load(self, blocks: Sequence[Any]) -> None:
        """Copy into each buffer of `_loads` its channels of the block on its leg."""

    def _cast(self, constant: np.ndarray, is_real: bool) -> np.ndarray:
        """Return a constant in this precision; it stays real if it is to be used so."""
        if is_real or self._dtype.kind != "c":
            return constant.real.astype(np.finfo(self._dtype).dtype)
        return constant.astype(self._dtype)


def memory_name(place: Hashable, counts: collections.Counter[Hashable], dtype: Any) -> Hashable:
    """Return the name in the workspace for one of `Routine.places`, counting those of a kernel.

    Only what is kept between products needs memory of its own for each precision.
    """
    if place not in (KEPT, LOADED):
        return place
    counts[place] += 1
    return place, counts[place], np.dtype(dtype).char if place == KEPT else None
