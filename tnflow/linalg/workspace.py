"""Scratch arrays that are allocated once and reused."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

_ALIGNMENT = 64  # a cache line


def aligned(size: int) -> np.ndarray:
    """Return uninitialised bytes that begin on a cache line."""
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size]


def with_room(needed: int) -> int:
    """Return the size to which a buffer grows: old arrays keep the old one alive, so by a lot."""
    return needed + needed // 2


class Workspace:
    """Named buffers that grow on demand. Fresh memory costs page faults, as much as a product."""

    def __init__(self) -> None:
        self._buffers: dict[Hashable, np.ndarray] = {}

    def array(self, name: Hashable, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """Return an uninitialised array, which overlays earlier arrays of the same name."""
        needed = math.prod(shape) * np.dtype(dtype).itemsize
        buffer = self._buffers.get(name)
        if buffer is None or len(buffer) < needed:
            buffer = self._buffers[name] = aligned(with_room(needed))
        return np.ndarray(shape, dtype, buffer)
