"""Scratch arrays that are allocated once and reused."""

import math
from typing import Any

import numpy as np


class Workspace:
    """Named buffers that grow on demand. Fresh memory costs page faults, as much as a product."""

    def __init__(self) -> None:
        self._buffers: dict[str, np.ndarray] = {}

    def array(self, name: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """Return an uninitialised array, which overlays earlier arrays of the same name."""
        needed = math.prod(shape) * np.dtype(dtype).itemsize
        buffer = self._buffers.get(name)
        if buffer is None or len(buffer) < needed:
            buffer = self._buffers[name] = np.empty(needed, np.uint8)
        return np.ndarray(shape, dtype, buffer)
