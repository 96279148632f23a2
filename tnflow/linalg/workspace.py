"""Scratch arrays that are allocated once and reused."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

_ALIGNMENT = 64  # a cache line


class Workspace:
    """Named buffers that grow on demand. Fresh memory costs page faults, as much as a product."""

    def __init__(self) -> None:
        self._buffers: dict[Hashable, np.ndarray] = {}

    def array(self, name: Hashable, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """Return an uninitialised array, which overlays earlier arrays of the same name."""
        needed = math.prod(shape) * np.dtype(dtype).itemsize
        buffer = self._buffers.get(name)
        if buffer is None or len(buffer) < needed:
            # Old arrays keep their memory alive, so growth comes in few, large steps.
            memory = np.empty(needed + needed // 2 + _ALIGNMENT, np.uint8)
            buffer = self._buffers[name] = memory[-memory.ctypes.data % _ALIGNMENT :]
        return np.ndarray(shape, dtype, buffer)
