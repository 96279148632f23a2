"""An operator on a region, as a list of nonzero blocks.

A block is one channel on each leg, a coefficient, and one matrix on each site::

                 |
    channel --- M --- channel        M is the identity, diagonal, dense or sparse
                 |
"""

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.arrays.legs import Charge
from tnflow.arrays.patterns import Pattern
from tnflow.arrays.scaling import EPSILON

# Two multiples of one matrix differ by this fraction in each entry, once they are scaled alike.
_SAME_MATRIX = 4 * EPSILON


@dataclasses.dataclass(eq=False)
class SiteMatrices:
    """The distinct matrices of a site, up to factors. The first is the identity.

    Each row of `entries` is one matrix: flattened, or its values on `pattern`.
    """

    entries: np.ndarray
    on_diagonal: np.ndarray
    pattern: Pattern | None

    def __post_init__(self) -> None:
        self.size = int(self.on_diagonal.sum())
        self.diagonals = self.entries[:, self.on_diagonal]
        self.is_diagonal: Any = ~self.entries[:, ~self.on_diagonal].any(axis=1)
        self.is_real: Any = ~self.entries.imag.any(axis=1)
        self.is_sparse: Any = ~self.is_diagonal & (self.pattern is not None)

    def dense(self, numbers: np.ndarray) -> np.ndarray:
        """Return some of the matrices as a stack."""
        chosen = self.entries[numbers]
        full = chosen if self.pattern is None else self.pattern.dense(chosen.T).T
        return full.reshape(-1, self.size, self.size)

    @functools.cached_property
    def matrices(self) -> list[Any]:
        """Each matrix, real if it can be, and sparse if the site is."""
        rows = (row.real if is_real else row for row, is_real in zip(self.entries, self.is_real))
        if self.pattern is not None:
            return [*map(self.pattern.matrix, rows)]
        return [np.ascontiguousarray(row).reshape(self.size, -1) for row in rows]


class Blocks(NamedTuple):
    """For each block: its channel on each leg, its coefficient, and its matrix on each site."""

    channels: np.ndarray  # (legs, blocks)
    coefficients: np.ndarray  # (blocks,)
    numbers: np.ndarray  # (sites, blocks): places in `SiteMatrices`

    def chosen(self, which: np.ndarray) -> "Blocks":
        """Return some of the blocks."""
        return Blocks(self.channels[:, which], self.coefficients[which], self.numbers[:, which])


@dataclasses.dataclass(eq=False)
class Wiring:
    """The blocks of an operator on a bond, a node or a pair.

    Attributes
    ----------
    sites : sequence of SiteMatrices
        For each node of the region.
    widths : sequence of int
        The number of channels on each leg.
    identity : sequence of int or None
        The channel of each leg whose environment block is the identity, if there is one.
    transfers : sequence
        With charges, what each channel of each leg adds to the charge behind that leg.
    plans : dict
        What the compiler has found for it, kept for later runs.
    """

    blocks: Blocks
    sites: Sequence[SiteMatrices]
    widths: Sequence[int]
    identity: Sequence[int | None]
    transfers: Sequence[Sequence[Charge]]
    plans: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def is_complex(self) -> bool:
        """Whether some block is."""
        return not self.is_real(self.blocks)

    @functools.cached_property
    def magnitudes(self) -> np.ndarray:
        """The root mean square singular value of each block on its sites."""
        sizes = (
            np.linalg.norm(site.entries, axis=1)[numbers] / math.sqrt(site.size)
            for site, numbers in zip(self.sites, self.blocks.numbers)
        )
        return math.prod(sizes, start=np.abs(self.blocks.coefficients))

    def is_real(self, blocks: Blocks) -> bool:
        """Tell whether all of `blocks` are real."""
        return not blocks.coefficients.imag.any() and all(
            site.is_real[numbers].all() for site, numbers in zip(self.sites, blocks.numbers)
        )

    def is_active(self, blocks: Blocks) -> np.ndarray:
        """Tell for each leg and block whether the environment is other than the identity."""
        skipped = [-1 if channel is None else channel for channel in self.identity]
        return blocks.channels != np.array(skipped, int)[:, None]


def blocks_of_core(
    core: np.ndarray, on_diagonal: np.ndarray, pattern: Pattern | None
) -> tuple[Blocks, SiteMatrices]:
    """Return the nonzero blocks of a core, given which entries of its site are on the diagonal."""
    is_nonzero = core.any(axis=0)
    channels = np.argwhere(is_nonzero).T
    matrices = np.moveaxis(core, 0, -1)[is_nonzero]
    # A real kinetic energy with an absorbing potential becomes two blocks, so that it stays real.
    beside = matrices * ~on_diagonal
    is_mixed = beside.any(axis=1) & ~beside.imag.any(axis=1) & matrices.imag.any(axis=1)
    matrices[is_mixed] -= beside[is_mixed]
    channels = np.hstack([channels, channels[:, is_mixed]])
    flat = np.concatenate([on_diagonal[None], matrices, beside[is_mixed]])

    pivots = flat[np.arange(len(flat)), np.abs(flat).argmax(axis=1)]
    flat = flat / pivots[:, None]
    # A complex multiple of a real matrix has kept rounding errors from that division.
    flat = np.where(np.abs(flat.imag) <= _SAME_MATRIX * np.abs(flat), flat.real, flat)
    first: dict[bytes, int] = {}
    keys = flat.astype(np.complex64) + 0  # adding zero turns -0.0 into 0.0
    firsts = np.array([first.setdefault(key.tobytes(), at) for at, key in enumerate(keys)])
    is_same = (np.abs(flat - flat[firsts]) <= _SAME_MATRIX * np.abs(flat)).all(axis=1)
    kept, numbers = np.unique(np.where(is_same, firsts, np.arange(len(flat))), return_inverse=True)
    site = SiteMatrices(flat[kept], on_diagonal, pattern)
    return Blocks(channels, pivots[1:], numbers[None, 1:]), site


def blocks_of_bond(width: int) -> Blocks:
    """Return the blocks that join each channel of a bond to itself."""
    return Blocks(np.tile(np.arange(width), (2, 1)), np.ones(width), np.zeros((0, width), int))


def joined(first: Blocks, second: Blocks, legs: tuple[int, int]) -> Blocks:
    """Return the blocks of two neighbours together; `legs` are those that join them."""
    meet = np.nonzero(first.channels[legs[0]][:, None] == second.channels[legs[1]])
    first, second = first.chosen(meet[0]), second.chosen(meet[1])
    channels = [np.delete(half.channels, leg, 0) for half, leg in zip((first, second), legs)]
    coefficients = first.coefficients * second.coefficients
    return Blocks(np.vstack(channels), coefficients, np.vstack([first.numbers, second.numbers]))
