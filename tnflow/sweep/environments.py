"""Environment blocks on directed edges, built on demand and kept until they are outdated."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from tnflow.formats.tree import Edge, Tree

# Gives the orthonormal basis at the tail of a directed edge, as a core.
Bases = Callable[[Edge], np.ndarray]


class Term(Protocol):
    """What lies opposite the bases: an operator and the bases again, or a given tensor."""

    def extend(self, edge: Edge, basis: np.ndarray, behind: Sequence[np.ndarray]) -> np.ndarray:
        """Return the block on `edge` from the blocks on the other edges into its tail."""


class Environments:
    """The blocks of one term. The block on ``a -> b`` is all that lies on the side of ``a``.

    A block is stored with the basis from which it was built. Nothing behind an edge can be
    rewritten without the centre passing through it, which replaces that basis. So a block is
    current just when its basis is, and nobody has to report a change.
    """

    def __init__(self, tree: Tree, term: Term, counts: Counter[str] | None = None) -> None:
        self._neighbours, self._term = tree.neighbours, term
        self._counts = Counter() if counts is None else counts
        self._blocks: dict[Edge, tuple[np.ndarray, np.ndarray]] = {}

    def block(self, edge: Edge, bases: Bases) -> np.ndarray:
        """Return the block on `edge`, building only what is missing behind it."""
        if self._is_current(edge, bases):
            return self._blocks[edge][1]
        missing = [edge]
        for tail, head in missing:  # grows as it is read: a search that needs no recursion
            legs = [(other, tail) for other in self._neighbours[tail] if other != head]
            missing += [leg for leg in legs if not self._is_current(leg, bases)]
        for tail, head in reversed(missing):
            behind = []
            for other in self._neighbours[tail]:
                if other != head:
                    behind.append(self._blocks[other, tail][1])
                    if not self._is_current((tail, other), bases):
                        self._blocks.pop((tail, other), None)
            basis = bases((tail, head))
            self._blocks[tail, head] = basis, self._term.extend((tail, head), basis, behind)
        self._counts["environment_updates"] += len(missing)
        return self._blocks[edge][1]

    def _is_current(self, edge: Edge, bases: Bases) -> bool:
        stored = self._blocks.get(edge)
        return stored is not None and stored[0] is bases(edge)
