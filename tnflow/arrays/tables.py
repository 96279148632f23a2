"""Run a table of calls on flat vectors."""

from typing import NamedTuple

import numpy as np

from tnflow.blocks.calls import copies
from tnflow.blocks.running import run

# The start of each of some blocks, and its strides as (block, axis).
Places = tuple[np.ndarray, np.ndarray]
NO_REALS = np.zeros(0)


class Table(NamedTuple):
    """Some calls, as `blocks.calls` describes them."""

    calls: np.ndarray

    def run(self, *banks: np.ndarray) -> None:
        """Carry out the calls on the banks that `blocks.running.run` takes."""
        run(self.calls, *banks)


def copy_blocks(
    shapes: np.ndarray,
    source: np.ndarray,
    read: Places,
    target: np.ndarray,
    write: Places,
    adds: bool = False,
) -> None:
    """Copy or add blocks of these `shapes` from one flat vector to another of the same type."""
    run(copies(shapes, *write, *read, adds), source, target, target, target, source, NO_REALS)
