"""What a tensor remembers of the kinds of its sites, from the terms that it comes from."""

from collections.abc import Mapping
from typing import NamedTuple


class SiteKinds(NamedTuple):
    """Which sites are known to hold fermions, and which to hold none. It changes no entry.

    Attributes
    ----------
    parities : dict
        For each node of known kind, 1 for each basis state with an odd number of fermions, else 0.
    order : tuple of int
        All sites, in the order that the Jordan-Wigner strings follow; empty if there are none.
    """

    parities: Mapping[int, tuple[int, ...]]
    order: tuple[int, ...]

    def joined(self, other: "SiteKinds") -> "SiteKinds":
        """Return what both know, but for the sites on which they disagree."""
        both = {**self.parities, **other.parities}
        agreed = {node: p for node, p in both.items() if self.parities.get(node, p) == p}
        return SiteKinds(agreed, other.order or self.order)


UNKNOWN = SiteKinds({}, ())
