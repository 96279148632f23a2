"""Scratch arrays that are allocated once and reused."""

import numpy as np

_ALIGNMENT = 64  # a cache line


def aligned(size: int) -> np.ndarray:
    """Return uninitialised bytes that begin on a cache line, and fill whole ones."""
    size += -size % _ALIGNMENT
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size]


def with_room(needed: int) -> int:
    """Return the size to which a buffer grows, so that it seldom has to and wastes little."""
    return needed + needed // 8


class Workspace:
    """Named buffers that grow on demand. Fresh memory costs page faults, as much as a product."""

    def __init__(self) -> None:
        self._buffers: dict[str, np.ndarray] = {}

    def vector(self, name: str, least: int, dtype: np.dtype) -> np.ndarray:
        """Return at `least` so many uninitialised entries, over earlier ones of the same name."""
        buffer = self._buffers.get(name)
        if buffer is None or buffer.nbytes < least * dtype.itemsize:
            del buffer
            self._buffers.pop(name, None)  # so that the two are never held at once
            buffer = aligned(with_room(least * dtype.itemsize))
        if buffer.dtype != dtype:
            buffer = self._buffers[name] = buffer.view(dtype)
        return buffer
