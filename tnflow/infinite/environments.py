"""An operator seen from the centres of an infinite chain, on the kernels of a finite one."""

import collections
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.arrays.charged import ChargedArray
from tnflow.arrays.cores import Core, inner, mapped, spaces, values
from tnflow.arrays.layouts import Layout
from tnflow.arrays.legs import Charge, Leg, neutral
from tnflow.arrays.scaling import norm
from tnflow.infinite import charges, transfer
from tnflow.infinite.data import CellData
from tnflow.infinite.mixed import Mixed
from tnflow.infinite.operator import InfiniteMPO, padded_chain, reach_of
from tnflow.local.gmres import gmres
from tnflow.network.planner import contract
from tnflow.network.rewrites import Bond
from tnflow.sweep.local import LocalOperator, LocalSum, ProjectedOperator

# GMRES is restarted after so many products, and as often at most.
_VECTORS, _CYCLES = 50, 20


class Blocks(NamedTuple):
    """The environments of `operator` on the bond before each site.

    Under +1 are those that have come from the left, and under -1 those from the right.
    """

    operator: "CellOperator"
    sides: dict[int, list[Core]]

    def local(self, site: int, centre: Core) -> LocalOperator:
        """Return the operator on the centre of a site, or on the matrix of the bond before it."""
        lefts, rights, is_site = self.sides[1], self.sides[-1], centre.ndim == 3
        node = self.operator.first + (site := site % len(lefts))
        blocks = lefts[site], rights[(site + is_site) % len(lefts)]
        target = node if is_site else Bond(node - 1, node)
        return self.operator.projected.between(target, blocks, centre)

    def extend(self, site: int, isometry: Core, way: int) -> None:
        """Carry the block of one side over a site, which has a new isometry."""
        blocks = self.sides[way]
        before, after = (k % len(blocks) for k in (site, site + 1)[::way])
        blocks[after] = self.operator.carried(blocks[before], site, isometry, way)


Terms = Sequence[tuple[complex, Blocks]]


def local_sum(terms: Terms, site: int, centre: Core, is_complex: bool = False) -> LocalSum:
    """Return the weighted sum of some `Blocks.local`, each of another `CellOperator`."""
    weighted = [(weight, blocks.local(site, centre)) for weight, blocks in terms]
    return LocalSum(weighted, None, is_complex or centre.dtype.kind == "c")


class CellOperator:
    """An operator for states like `x`, as the bulk of a finite chain from the node `first` on."""

    def __init__(self, h: InfiniteMPO, x: CellData, counts: collections.Counter[str]) -> None:
        cell, self._counts = x.tree.repeated(len(x.gauged.cores)), counts
        self._period, self._modulo = len(cell), getattr(x.gauged.cores[0], "modulo", ())
        chain, self.first = padded_chain(h, cell, [spaces(core)[0] for core in x.gauged.cores])
        self.projected, self.reach = ProjectedOperator(charges.like(chain, x, "h"), 1), reach_of(h)

    def transfers(self, site: int) -> Sequence[Charge]:
        """Return by what each channel on the bond before a site changes the charge."""
        channels, edge = self.projected.compiler.channels, self._edge(site)
        return channels.transfers.get(edge) or [()] * channels.width(edge)

    def blocks(self, y: Mixed, tol: float | None = None, guess: Blocks | None = None) -> Blocks:
        """Return the environments in `y`, as `side` has them."""
        sides = {1: y.lefts, -1: y.rights}.items()
        return Blocks(self, {way: self.side(x, way, tol, guess) for way, x in sides})

    def side(
        self, isometries: Sequence[Core], way: int, tol: float | None, guess: Blocks | None = None
    ) -> list[Core]:
        """Return the blocks of a half of the chain, without its energy, which is infinite.

        The terms that have ended are a geometric series, which is summed to the relative `tol`.
        Without that, they are left out.
        """
        period = len(isometries)
        cores = isometries if way > 0 else transfer.mirrored(isometries)

        def carried(block: Core, count: int) -> Core:
            site = count % period if way > 0 else ~count % period
            return self.carried(block, site, isometries[site], way)

        def one(core: Core) -> Core:
            return transfer.diagonal(np.ones(core.shape[1]), core)

        def ended(block: Core) -> Core:
            return contract([last.conj(), block], ["w", "wab"], "ab", rows=1)

        def added(block: Core, matrix: Core) -> Core:
            return mapped(lambda x: x + values(_outer(last, matrix)), block)

        first, last = self._unit(-way * self.reach % period, way, way), self._unit(0, way, -way)
        block = _outer(first, one(cores[-self.reach % period]))
        block = functools.reduce(carried, range(-self.reach, 0), block)
        if tol is not None:
            block = added(block, -1 * ended(block))
            source = ended(functools.reduce(carried, range(period), block))
            start = guess and ended(guess.sides[way][0])
            block = added(block, _series(cores, one(cores[0]), source, tol, start))
        first, *others = itertools.accumulate(range(period - 1), carried, initial=block)
        return [first, *others[::way]]

    def carried(self, block: Core, site: int, isometry: Core, way: int) -> Core:
        """Return a block after one more site, on the `way` +1 to the right or -1 to the left."""
        node = self.first + site % self._period
        self._counts["environment_updates"] += 1
        return self.projected.extend((node, node + way), isometry, [block])

    def _unit(self, site: int, way: int, empty: int) -> Core:
        """Return the channel of a block before a site that is the identity on the side `empty`."""
        channels, edge = self.projected.compiler.channels, self._edge(site)
        # A multiple of the identity has only one channel.
        vector = np.eye(channels.width(edge))[channels.identity.get(edge[::empty], 0)]
        if not channels.transfers:
            return vector
        leg = Leg.of(self._modulo, [(charge, 1) for charge in channels.transfers[edge[::-way]]])
        return ChargedArray.from_dense(vector, Layout(leg.modulo, (), (leg,), neutral(leg.modulo)))

    def _edge(self, site: int) -> Any:
        return self.first + site - 1, self.first + site


def _outer(channel: Core, matrix: Core) -> Core:
    return contract([channel, matrix], ["w", "ab"], "wab", rows=1)


def _series(cores: Sequence[Core], one: Core, source: Core, tol: float, guess: Core | None) -> Core:
    """Return the sum of `source` carried through ever more cells, up to a multiple of `one`."""
    step, mean = transfer.through(cores, cores), one / len(one)
    source = source - inner(mean, source) * one
    # The last term takes up the energy of a cell, and moves the eigenvalue 0 to 1.
    product = transfer.on_flat(lambda x: x - step(x) + inner(mean, x) * one, source)
    goal = transfer.flat(source)
    x, rest = np.zeros_like(goal) + (0 if guess is None else transfer.flat(guess)), goal
    for cycle in range(_CYCLES):
        if cycle or guess is not None:
            product(x, image := np.empty_like(x))
            rest = goal - image
        if norm(rest) <= tol * norm(goal):
            break
        change, residual = gmres(
            product, rest, aim := tol * norm(goal) / norm(rest), min(len(x), _VECTORS)
        )
        x = x + change
        if not aim < residual < 0.9:  # it has converged, or is stuck in directions without weight
            break
    return transfer.shaped(x, source)
