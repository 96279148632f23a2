"""Scratch arrays that are allocated once and reused."""

import math
import weakref
from collections.abc import Hashable
from typing import Any, Protocol

import numpy as np

_ALIGNMENT = 64  # a cache line
# When a buffer of this many bytes is outgrown, freeing it is worth setting up its users again.
LARGE_BUFFER = 2**21


def aligned(size: int) -> np.ndarray:
    """Return uninitialised bytes that begin on a cache line."""
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size]


def with_room(needed: int) -> int:
    """Return the size to which a buffer grows, so that it seldom has to and wastes little."""
    return needed + needed // (2 if needed < LARGE_BUFFER else 8)


class User(Protocol):
    """Something that keeps arrays of a workspace."""

    def release(self) -> None:
        """Drop those arrays."""


class Workspace:
    """Named buffers that grow on demand. Fresh memory costs page faults, as much as a product.

    Attributes
    ----------
    users : set
        Those to be told when a large buffer is outgrown, since their arrays keep it alive.
    """

    def __init__(self) -> None:
        self._buffers: dict[Hashable, np.ndarray] = {}
        self.users: weakref.WeakSet[User] = weakref.WeakSet()

    def array(self, name: Hashable, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """Return an uninitialised array, which overlays earlier arrays of the same name."""
        needed = math.prod(shape) * np.dtype(dtype).itemsize
        buffer = self._buffers.get(name)
        if buffer is None or len(buffer) < needed:
            if buffer is not None and len(buffer) >= LARGE_BUFFER:
                for user in self.users:
                    user.release()
            buffer = self._buffers[name] = aligned(with_room(needed))
        return np.ndarray(shape, dtype, buffer)
