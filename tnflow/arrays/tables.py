"""Run a table of calls on flat vectors."""

import itertools

import numpy as np

from tnflow.blocks.calls import CALL_LENGTH, copies
from tnflow.blocks.division import divide
from tnflow.blocks.running import run
from tnflow.runtime import threads

# The start of each of some blocks, and its strides as (block, axis).
Places = tuple[np.ndarray, np.ndarray]
NO_REALS = np.zeros(0)


class Table:
    """Some calls, as `blocks.calls` describes them, with at most this `work`.

    Attributes
    ----------
    is_shared : bool
        Whether it is large enough for threads to share.
    """

    __slots__ = ("_stages", "calls", "is_shared")

    def __init__(self, calls: np.ndarray, work: float) -> None:
        self.calls, self.is_shared = calls, work >= threads.PARALLEL_WORK
        if self.is_shared:
            self.calls, ends, stages = divide(calls, threads.PIECE_WORK)
            self._stages = CALL_LENGTH * ends, stages

    def run(self, *banks: np.ndarray) -> None:
        """Carry out the calls on the banks that `blocks.running.run` takes."""
        if not self.is_shared or threads.allowed() == 1:
            run(self.calls, *banks)
            return
        ends, stages = (array.tolist() for array in self._stages)
        pieces = zip(stages, map(slice, [0, *ends], ends))
        for _, stage in itertools.groupby(pieces, lambda piece: piece[0]):
            threads.share(run, [(self.calls[piece], *banks) for _, piece in stage])


def copy_blocks(
    shapes: np.ndarray,
    source: np.ndarray,
    read: Places,
    target: np.ndarray,
    write: Places,
) -> None:
    """Copy blocks of these `shapes` from one flat vector to another of the same type."""
    run(copies(shapes, *write, *read), source, target, target, target, source, NO_REALS)
