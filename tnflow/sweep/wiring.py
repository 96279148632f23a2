"""The nonzero blocks of an operator on a region, arranged for each form of the local product."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Block(NamedTuple):
    """One block, from the slab `source` to the channel `target` of the last leg.

    It is `coefficient` times its `factors`, each (size of the sites before it, array), where the
    array is a matrix or a diagonal as a column. Identities are left out.
    """

    source: int
    target: int
    coefficient: complex
    factors: list[tuple[int, np.ndarray]]


class Wiring:
    """A local operator as a sum of blocks: each is one channel on each leg and a site matrix.

    Attributes
    ----------
    index : ndarray, shape (legs, blocks)
        The channel of each block on each leg.
    factors : list of ndarray, shape (blocks, size, size)
        The site matrix of a block is the Kronecker product of these.
    widths, identity, active : list
        For each leg: the number of channels, the identity channel or None, and the others.
    separable : bool
        No block has an active channel on two legs, as with couplings between neighbours.
    diagonal : bool
        Moreover, each block with an active channel is diagonal on the sites.
    """

    def __init__(
        self,
        index: np.ndarray,
        factors: list[np.ndarray],
        widths: Sequence[int],
        identity: Sequence[int | None],
        active: Sequence[slice],
    ) -> None:
        self.index, self.factors = index, [_real_if_possible(factor) for factor in factors]
        self.widths, self.identity, self.active = widths, identity, active
        self.size = math.prod(factor.shape[1] for factor in factors)
        self.dtype = np.result_type(*self.factors)
        self.counts = [part.stop - part.start for part in active]
        skipped = np.array([-1 if channel is None else channel for channel in identity], int)
        self._is_active = index != skipped[:, None]
        self._is_diagonal = [~(f * (1 - np.eye(f.shape[1]))).any(axis=(1, 2)) for f in factors]
        self._on_site = ~self._is_active.any(axis=0)
        self.separable = bool((self._is_active.sum(axis=0) <= 1).all())
        self.diagonal = self.separable and all((d | self._on_site).all() for d in self._is_diagonal)

    @functools.cached_property
    def magnitudes(self) -> np.ndarray:
        """The root mean square singular value of each block's site matrix."""
        sizes = (
            np.hypot.reduce(np.abs(f).reshape(len(f), f.shape[1] ** 2), axis=1)
            for f in self.factors
        )
        return math.prod(sizes, start=np.ones(1)) / math.sqrt(self.size)

    @functools.cached_property
    def slabs(self) -> tuple[list[tuple[int, int, int]], np.ndarray]:
        """The products of all legs but the last with the vector, and the slab of each block.

        The first leg fills one slab for each of its channels. Each further slab is given as
        (earlier slab, leg, channel).
        """
        if len(self.widths) < 2:
            return [], np.zeros(self.index.shape[1], int)
        further: dict[tuple[int, int, int], int] = {}
        sources = self.index[0].copy()
        for leg in range(1, len(self.widths) - 1):
            for block in np.flatnonzero(self._is_active[leg]):
                key = int(sources[block]), leg, int(self.index[leg, block])
                sources[block] = further.setdefault(key, self.widths[0] + len(further))
        return list(further), sources

    @functools.cached_property
    def slab_count(self) -> int:
        """The number of slabs."""
        return self.widths[0] + len(self.slabs[0]) if len(self.widths) > 1 else 1

    @functools.cached_property
    def mixer(self) -> np.ndarray:
        """All blocks as one matrix from (slab, site) to (channel of the last leg, site)."""
        mixer = np.zeros((self.widths[-1], self.slab_count, self.size, self.size), self.dtype)
        np.add.at(mixer, (self.index[-1], self.slabs[1]), self._matrices(slice(None)))
        return mixer.swapaxes(1, 2).reshape(self.widths[-1] * self.size, -1)

    @functools.cached_property
    def blocks(self) -> list[Block]:
        """The blocks one by one."""
        sources, targets = self.slabs[1].tolist(), self.index[-1].tolist()
        return [
            Block(*ends, *self._factorised(block))
            for block, ends in enumerate(zip(sources, targets))
        ]

    @functools.cached_property
    def block_work(self) -> int:
        """The multiply-adds of `blocks` for each entry of a vector; a bare pass counts as 8."""
        work = 8 * self.index.shape[1]
        for factor, is_diagonal in zip(self.factors, self._is_diagonal):
            work += factor.shape[1] * int(np.count_nonzero(~is_diagonal))
        return work

    @functools.cached_property
    def folds(self) -> list[np.ndarray]:
        """For each leg of a separable operator, (channel, site, site) to be summed with its block.

        Blocks without an active channel are counted with the first leg.
        """
        folds = []
        for leg, width in enumerate(self.widths):
            chosen = self._is_active[leg] | (self._on_site & (leg == 0))
            folds.append(np.zeros((width, self.size, self.size), self.dtype))
            np.add.at(folds[-1], self.index[leg, chosen], self._matrices(chosen))
        return folds

    @functools.cached_property
    def diagonal_folds(self) -> tuple[list[np.ndarray], list[Block]]:
        """For each leg of a diagonal operator, (site, channel); and the blocks that are left.

        The diagonal of a block without an active channel is counted with the first leg. That
        leaves a real matrix of the common case: a kinetic energy plus a complex potential.
        """
        diagonals = functools.reduce(
            lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), a.shape[1] * b.shape[1]),
            (factor.diagonal(axis1=1, axis2=2) for factor in self.factors),
        )
        fold_on_site = len(self.factors) == 1 and len(self.widths) > 0
        folds = []
        for leg, width in enumerate(self.widths):
            chosen = self._is_active[leg] | (self._on_site & (fold_on_site and leg == 0))
            fold = np.zeros((width, self.size), self.dtype)
            np.add.at(fold, self.index[leg, chosen], diagonals[chosen])
            folds.append(fold.T.copy())
        if not fold_on_site:
            return folds, [
                Block(0, 0, *self._factorised(b)) for b in np.flatnonzero(self._on_site).tolist()
            ]
        rest = self.factors[0][self._on_site].sum(axis=0) * (1 - np.eye(self.size))
        return folds, [Block(0, 0, 1.0, [(1, _real_if_possible(rest))])] if rest.any() else []

    def _matrices(self, chosen: np.ndarray | slice) -> np.ndarray:
        def kron(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            size = a.shape[1] * b.shape[1]
            return (a[:, :, None, :, None] * b[:, None, :, None, :]).reshape(len(a), size, size)

        return functools.reduce(kron, (factor[chosen] for factor in self.factors))

    def _factorised(self, block: int) -> tuple[complex, list[tuple[int, np.ndarray]]]:
        coefficient, factors, before = 1.0, [], 1
        for factor, is_diagonal in zip(self.factors, self._is_diagonal):
            matrix = _real_if_possible(factor[block])
            if not is_diagonal[block]:
                factors.append((before, matrix))
            elif (matrix.diagonal() == matrix[0, 0]).all():
                coefficient *= matrix[0, 0].item()
            else:
                factors.append((before, matrix.diagonal()[:, None].copy()))
            before *= len(matrix)
        return coefficient, factors


def _real_if_possible(array: np.ndarray) -> np.ndarray:
    return array.real.copy() if array.dtype.kind == "c" and not array.imag.any() else array
