"""Environment blocks on directed edges, built on demand and kept until they are outdated."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from tnflow.tensors.arithmetic.inwards import block_on
from tnflow.tensors.tree import Edge, Tree

# Gives the orthonormal basis at the tail of a directed edge, as a core.
Bases = Callable[[Edge], Any]


class Opposite(Protocol):
    """What lies opposite the bases: an operator and the bases again, or a right-hand side."""

    def extend(self, edge: Edge, basis: Any, behind: Sequence[Any]) -> Any:
        """Return the block on `edge` from the blocks on the other edges into its tail."""


class Environments:
    """The blocks of one `Opposite`. The block on ``a -> b`` is all that lies on the side of ``a``.

    A block is stored with the basis from which it was built. Nothing behind an edge can be
    rewritten without the centre passing through it, which replaces that basis. So a block is
    current just when its basis is, and nobody has to report a change.
    """

    def __init__(self, tree: Tree, counts: Counter[str] | None = None) -> None:
        self._tree, self._counts = tree, Counter() if counts is None else counts
        self._blocks: dict[Edge, tuple[Any, Any]] = {}

    def block(self, edge: Edge, bases: Bases, opposite: Opposite) -> Any:
        """Return the block on `edge`, building only what is missing behind it."""
        stored = self._blocks.get(edge)
        if stored is not None and stored[0] is bases(edge):
            return stored[1]

        def current(leg: Edge) -> Any | None:
            stored = self._blocks.get(leg)
            return stored[1] if stored is not None and stored[0] is bases(leg) else None

        def extend(leg: Edge, behind: list[Any]) -> Any:
            for other in self._tree.neighbours[leg[0]]:
                if current((leg[0], other)) is None:  # its memory is free for the new one
                    self._blocks.pop((leg[0], other), None)
            basis = bases(leg)
            self._blocks[leg] = basis, opposite.extend(leg, basis, behind)
            self._counts["environment_updates"] += 1
            return self._blocks[leg][1]

        return block_on(self._tree, edge, extend, current)
