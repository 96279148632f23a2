"""Gather coupled sites into a binary tree whose edges cut little coupling."""

import heapq
import math
from collections.abc import Iterable, Mapping

import networkx as nx

# A cluster this many times as strongly coupled as another is a hub to it. Those around a hub are
# paired with each other, as in Huffman's code, or a star would become one long tail.
_HUB = 32
# A change must gain this fraction, so that rounding errors decide nothing.
LEAST_GAIN = 1e-9
# Local improvements have nearly always ended after so many sweeps.
MOST_SWEEPS = 30


class Clusters:
    """A binary tree over connected sites 0, 1, ..., which are its leaves.

    It seeks a small sum of the *cuts*, the strengths of the couplings that leave each cluster. That
    is the sum of strength times distance over all couplings.

    Attributes
    ----------
    children : dict
        The two parts of each cluster of several sites.
    root : int
        The cluster of all sites.
    """

    def __init__(self, count: int, strengths: Mapping[tuple[int, int], float]) -> None:
        self._pairs, self._strengths = list(strengths), list(strengths.values())
        # For each cluster, the numbers of the couplings that leave it.
        self._leaving: list[set[int]] = [set() for _ in range(count)]
        for coupling, pair in enumerate(self._pairs):
            for site in pair:
                self._leaving[site].add(coupling)
        self._cuts = [*map(self._sum, self._leaving)]
        self.children: dict[int, tuple[int, int]] = {}
        self.root = 2 * count - 2
        self._gather()
        for _ in range(MOST_SWEEPS):
            if not sum(map(self._rotate, self.children)):
                break

    def top_down(self) -> list[int]:
        """Return the clusters of several sites, each before its parts."""
        clusters = [self.root]
        for cluster in clusters:
            clusters += [part for part in self.children[cluster] if part in self.children]
        return clusters

    def order(self) -> list[int]:
        """Return the sites in a row, with each part on the side to which its couplings pull it."""
        sizes = [1] * len(self._cuts)
        for cluster in reversed(self.top_down()):
            sizes[cluster] = sum(sizes[part] for part in self.children[cluster])
        row, stack = [], [(self.root, set[int]())]
        while stack:
            cluster, leftwards = stack.pop()
            if cluster not in self.children:
                row.append(cluster)
                continue
            rightwards, pulls = self._leaving[cluster] - leftwards, {}
            for part in self.children[cluster]:
                leaving = self._leaving[part]
                pull = self._sum(leaving & rightwards) - self._sum(leaving & leftwards)
                pulls[part] = pull / sizes[part]
            left, right = sorted(pulls, key=pulls.__getitem__)
            stack.append((right, self._leaving[right] - rightwards))
            stack.append((left, self._leaving[left] & leftwards))
        return row

    def _sum(self, couplings: Iterable[int]) -> float:
        return math.fsum(map(self._strengths.__getitem__, couplings))

    def _gather(self) -> None:
        """Join the cluster of least cut to the one with which it shares most, until one is left."""
        cuts, groups = self._cuts, nx.utils.UnionFind()
        # A cluster that is not yet part of another is known by the leader of its group of sites.
        named = {site: site for site in range(len(cuts))}
        leaders = dict(named)
        queue = sorted((cut, site) for site, cut in enumerate(cuts))
        waiting: dict[int, int] = {}
        while len(leaders) > 1:
            _, weakest = heapq.heappop(queue)
            if weakest not in leaders:
                continue
            shared: dict[int, float] = {}
            for coupling in sorted(self._leaving[weakest]):
                first, second = (named[groups[site]] for site in self._pairs[coupling])
                other = second if first == weakest else first
                shared[other] = shared.get(other, 0.0) + self._strengths[coupling]
            partner = max(shared, key=lambda other: shared[other] / (cuts[weakest] + cuts[other]))
            if cuts[partner] > _HUB * cuts[weakest]:
                if waiting.get(partner) not in leaders:
                    waiting[partner] = weakest
                    continue
                partner = waiting.pop(partner)
            cluster, parts = len(cuts), (partner, weakest)
            self.children[cluster] = parts
            self._leaving.append(self._leaving[partner] ^ self._leaving[weakest])
            cuts.append(self._sum(self._leaving[cluster]))
            groups.union(leaders[partner], leaders.pop(weakest))
            leaders[cluster] = groups[leaders.pop(partner)]
            named[leaders[cluster]] = cluster
            for free in (cluster, *(waiting.pop(part) for part in parts if part in waiting)):
                heapq.heappush(queue, (cuts[free], free))

    def _rotate(self, cluster: int) -> bool:
        """Turn ((a, b), c) into ((a, c), b) if that lowers the cut of the inner cluster."""
        best, most = None, 0.0
        for inner, c in (self.children[cluster], self.children[cluster][::-1]):
            parts = self.children.get(inner)
            for a, b in (parts, parts[::-1]) if parts else ():
                between = self._sum(self._leaving[a] & self._leaving[c])
                both = self._cuts[a] + self._cuts[c]
                gain = self._cuts[inner] - (both - 2 * between)
                if gain > max(most, LEAST_GAIN * both):
                    best, most = (inner, a, b, c), gain
        if best is None:
            return False
        inner, a, b, c = best
        self.children[cluster], self.children[inner] = (inner, b), (a, c)
        self._leaving[inner] = self._leaving[a] ^ self._leaving[c]
        self._cuts[inner] = self._sum(self._leaving[inner])
        return True
