"""The sites of an infinite chain: a cell that is repeated, and finite windows onto it."""

import math
import numbers
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

from tnflow.graphs.sums import Written
from tnflow.runtime.checks import as_array
from tnflow.tensors.build.factors import Factor
from tnflow.tensors.build.fermions import Product, Statistics
from tnflow.tensors.kinds import SiteKinds
from tnflow.tensors.tree import Tree

# Whatever lies between two sites is contracted, which beyond this number would take minutes.
FARTHEST = 10**5


class Cell:
    """The sites of `chain`, repeated. Site ``len(cell)`` is the first of the next cell.

    For gates it is a ring, with the attributes of a `Lattice`. That has at least two nodes, since
    the gates of a layer must not overlap.
    """

    def __init__(self, chain: Tree) -> None:
        self.chain, self.dims, self.shape = chain, chain.dims, chain.shape
        self.sizes = chain.sizes * (1 + (len(chain) == 1))
        self.names = self.sites = tuple(range(count := len(self.sizes)))
        self.neighbours = [((k - 1) % count, (k + 1) % count) for k in self.names]
        self.named_edges = edges = [(k, k + 1) for k in self.names]
        self.layers = [edges[:-1:2], edges[1::2], *[edges[-1:]] * (count % 2)]

    def __len__(self) -> int:
        return len(self.chain)

    def name_of(self, site: int) -> int:
        """Return the user's name of a site, which is its number."""
        return site

    def layer(self, edges: Iterable[Sequence[int]]) -> list[tuple[int, ...]]:
        """Return the nodes of some edges, the left one first."""
        return [tuple(site % len(self.sizes) for site in sorted(edge)) for edge in edges]

    def places(self, sites: Sequence[int]) -> list[tuple[int, ...]]:
        """Return where on the ring a site lies, or a site and the next; nowhere for any others."""
        if [*sites[1:]] not in ([], [sites[0] + 1]):
            return []
        return self.layer([k + shift for k in sites] for shift in self.names[:: len(self)])

    def window(self, first: int, stop: int) -> Tree:
        """Return the chain of the sites from `first` up to `stop`."""
        names, (parities, order), period = range(first, stop), self.chain.kinds, len(self)
        dims: dict[Hashable, int] = {k: self.shape[k % period] for k in names}
        known = {k - first: parities[k % period] for k in names if k % period in parities}
        tree = Tree(names, range(-1, len(names) - 1), dims)
        return tree.with_kinds(SiteKinds(known, tree.sites if order else ()))

    def repeated(self, length: int) -> "Cell":
        """Return the same sites in a cell of this `length`."""
        return self if length == len(self) else Cell(self.window(0, length))

    def same_graph(self, other: Any) -> bool:
        """Tell whether two cells have the same sites."""
        return isinstance(other, Cell) and self.shape == other.shape

    def common(self, other: Any, what: str) -> "Cell":
        """Return the shortest cell that repeats both, with the kinds of sites that either knows."""
        if not isinstance(other, Cell):
            raise ValueError(f"{what} must both be infinite, as InfiniteMPS and InfiniteMPO are")
        length = math.lcm(len(self), len(other))
        ours, theirs = (cell.repeated(length).chain for cell in (self, other))
        return Cell(ours.common(theirs, what))

    def carried(self, terms: list[Written], cell: "Cell") -> list[Written]:
        """Return the terms of a shorter `cell` as those of this one."""
        shifts = range(0, len(self), len(cell))
        return [(c, [(k + shift, m) for k, m in q]) for shift in shifts for c, q in terms]

    def knowing(self, factors: Iterable[Factor], parity: Any = None) -> "Cell":
        """Return the cell with the kinds of sites that `factors` show, or that `parity` states."""
        folded = [factor._replace(node=factor.node % len(self)) for factor in factors]
        return Cell(Statistics(self.chain, parity, folded).tree)

    def products(
        self, factors: Sequence[Factor], what: str, is_stated: bool = False
    ) -> Iterator[Product | None]:
        """Yield plain products that add up to `factors` with their strings; None for an odd part.

        If the parity `is_stated`, every matrix that changes it has a string.
        """
        sites = [factor.node for factor in factors] or [0]
        first = min(sites) - len(self)  # the string of an odd part shows in the cell before
        tree = self.window(first, max(sites) + 1)
        parity = [*tree.kinds.parities.values()] if is_stated else None
        moved = [factor._replace(node=factor.node - first) for factor in factors]
        for product in Statistics(tree, parity, moved).kronecker_products(moved, what):
            plain = {k + first: as_array(product[k], what) for k in sorted(product)}
            yield plain if min(plain, default=sites[0]) >= min(sites) else None


class Line:
    """All sites of a `cell`'s chain, as `read_factor` asks a tree for them."""

    def __init__(self, cell: Cell) -> None:
        self._shape, self.sizes = cell.shape, self

    def __getitem__(self, site: int) -> int:
        return self._shape[site % len(self._shape)]

    def site(self, name: Hashable) -> int:
        """Return a user's site."""
        if not isinstance(name, numbers.Integral) or abs(int(name)) > FARTHEST:
            raise ValueError(
                f"there is no site {name!r}; the sites are the integers up to +-{FARTHEST}"
            )
        return int(name)
