"""Describe groups of blocks as small networks, and choose the cheapest way to group them.

A group leaves out the legs and sites on which all its blocks are the identity. Couplings between
neighbours, for one, fall into two groups::

     +-- l'  s'           r       l           s'  r' --+
     |       |            |       |           |        |
     L ----- W            |       |           W ------ R
     |       |            |       |           |        |
     +------ x -----------+       +---------- x -------+

A site on which all matrices are diagonal has one index, which W shares with x and the result. For
the next environment block, the last leg is *open*: in place of R stands the conjugate of x, and
the channel and both bonds of that leg are the result.

opt_einsum orders each network. Where it multiplies L by W first, that is done once for all the
products of a local problem.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.blocks.calls import PASS
from tnflow.kernels.lowering import lower
from tnflow.kernels.packing import Axes
from tnflow.kernels.routine import CALL, PRODUCTS, Operand, Role, Routine, Task
from tnflow.kernels.wiring import Blocks, Wiring
from tnflow.network.paths import Indices, Optimizer


class Group:
    """Some blocks of a wiring as one network: the vector, environment blocks and constants.

    Attributes
    ----------
    used, channel_labels : dict
        For each leg that takes part: the channels that are used, and their label.
    legs : list of int
        Those of them whose environment blocks are operands, in their order.
    sparse : dict
        For some axes of the vector, a sparse matrix that is applied before the network.
    """

    def __init__(
        self, wiring: Wiring, blocks: Blocks, axes: Axes, is_open: bool, sparse: dict[int, Any]
    ) -> None:
        self.sparse = sparse
        self._wiring, self._blocks, self._axes, self._is_open = wiring, blocks, axes, is_open
        self._active = wiring.is_active(blocks)
        last = len(axes.legs) - 1
        legs = [
            k for k, active in enumerate(self._active) if active.any() or (is_open and k == last)
        ]
        used = {leg: np.unique(blocks.channels[leg]) for leg in legs}
        self.channel_labels = {leg: axes.channel(leg) for leg in legs}
        self.legs = [leg for leg in legs if not (is_open and leg == last)]

        # Sites with several matrices join the coefficients in W; one with just one stands alone.
        self._varying: dict[int, Indices] = {}
        self._uniform: dict[int, Indices] = {}
        for site, (numbers, axis) in enumerate(zip(blocks.numbers, axes.sites)):
            if numbers.any():
                is_diagonal = wiring.sites[site].is_diagonal[numbers].all() and axes.cut is None
                labels = (axes.ket(axis),) if is_diagonal else (axes.bra(axis), axes.ket(axis))
                (self._uniform if (numbers == numbers[0]).all() else self._varying)[site] = labels
        # No W is needed if channels merely pass from one leg to another, and so share an index,
        # or if it would be a number that is 1 or can go into a site's matrix.
        count, is_plain = len(blocks.coefficients), (blocks.coefficients == 1).all()
        is_paired = [len(channels) for channels in used.values()] == [count, count]
        if is_plain and is_paired and not self._varying:
            used = {leg: blocks.channels[leg] for leg in legs}
            self.channel_labels, self._has_w = dict.fromkeys(legs, axes.channel(legs[0])), False
        else:
            self._has_w = count > 1 or not (self._uniform or (is_plain and legs))
        self.used = used

    def task(self, shape: Sequence[int], is_complex: bool) -> Task:
        """Return the network for a vector of this shape."""
        operands, output = self._network
        sizes = tuple(self.sizes(shape).items())
        return Task(operands, output, sizes, is_complex, self._is_open, self._axes.cut)

    def sizes(self, shape: Sequence[int]) -> dict[int, int]:
        """Return the size of each label."""
        widths = {label: len(self.used[leg]) for leg, label in self.channel_labels.items()}
        return self._axes.sizes(shape) | widths

    @functools.cached_property
    def shared_matrices(self) -> list[np.ndarray]:
        """The site matrices that all blocks have in common. They are the constants before W."""
        return [self._matrices(site, labels)[0] for site, labels in self._uniform.items()]

    @functools.cached_property
    def constants(self) -> list[np.ndarray]:
        """The arrays of the constant operands, in their order."""
        blocks, constants = self._blocks, list(self.shared_matrices)
        if self._has_w:
            values = blocks.coefficients
            for site, labels in self._varying.items():
                matrices = self._matrices(site, labels).reshape(len(values), 1, -1)
                values = values.reshape(len(values), -1, 1) * matrices
            places = np.zeros(len(values), int)
            for leg, channels in self.used.items():
                places = places * len(channels) + np.searchsorted(channels, blocks.channels[leg])
            w = np.zeros((math.prod(map(len, self.used.values())), *values.shape[1:]), values.dtype)
            np.add.at(w, places, values)
            constants.append(w)
        elif constants:
            constants[0] = blocks.coefficients[0] * constants[0]
        return constants

    @functools.cached_property
    def parts(self) -> list["Group"]:
        """The group divided by the first trait in which its blocks differ; empty if by none."""
        for traits in self._traits():
            if (traits != traits[:, :1]).any():
                kinds = np.unique(traits, axis=1, return_inverse=True)[1].reshape(-1)
                order = np.argsort(kinds, kind="stable")
                members = np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1)
                # With so many parts, the calls alone would cost more than one dense W.
                if len(members) > 1 + sum(map(len, self.used.values())) + 2 ** len(self.used):
                    return []
                return [
                    Group(self._wiring, blocks, self._axes, self._is_open, self.sparse)
                    for blocks in map(self._blocks.chosen, members)
                ]
        return []

    def least_cost(self, shape: Sequence[int]) -> float:
        """Return a lower bound on the cost of the group, however it is divided."""
        bonds = sum(shape[self._axes.legs[leg]] for leg in self.used)
        return (2 * CALL + math.prod(shape) * (bonds + PASS)) * (1 if self._is_open else PRODUCTS)

    def _traits(self) -> Iterator[np.ndarray]:
        """Yield ever finer ways to tell blocks apart, each with the axes (trait, block)."""
        blocks, active = self._blocks, self._active.copy()
        if len(active):  # blocks on the first site alone go with the first leg, at no cost
            active[0] |= ~active.any(axis=0) & ~blocks.numbers[1:].any(axis=0)
        yield active
        sites = zip(self._wiring.sites, blocks.numbers)
        diagonal = [site.is_diagonal[numbers] for site, numbers in sites]
        yield np.atleast_2d(np.all(diagonal, axis=0))
        yield blocks.numbers
        if len(self.used) > 2:  # else W would be dense in the channels of three legs
            yield blocks.channels[[min(self.used, key=lambda leg: len(self.used[leg]))]]

    def _matrices(self, site: int, labels: Indices) -> np.ndarray:
        """Return the matrix of each block, or its diagonal if the site has one label."""
        matrices, numbers = self._wiring.sites[site], self._blocks.numbers[site]
        chosen = numbers[:1] if site in self._uniform else numbers
        return matrices.dense(chosen) if len(labels) == 2 else matrices.diagonals[chosen]

    @functools.cached_property
    def _network(self) -> tuple[tuple[Operand, ...], Indices]:
        axes, wiring, blocks = self._axes, self._wiring, self._blocks
        vector = tuple(map(axes.ket, range(axes.ndim)))
        operands = [Operand(Role.VECTOR, vector)]
        labels: Indices
        for leg in self.legs:
            labels = self.channel_labels[leg], axes.bra(axes.legs[leg]), axes.ket(axes.legs[leg])
            operands.append(Operand(Role.ENVIRONMENT, labels))
        for site, labels in self._uniform.items():
            is_real = wiring.sites[site].is_real[blocks.numbers[site, 0]]
            is_real &= self._has_w or not blocks.coefficients[0].imag
            operands.append(Operand(Role.CONSTANT, labels, bool(is_real)))
        if self._has_w:
            on_sites = (label for labels in self._varying.values() for label in labels)
            labels = (*self.channel_labels.values(), *on_sites)
            operands.append(Operand(Role.CONSTANT, labels, wiring.is_real(blocks)))
        present = {label for operand in operands for label in operand.labels}
        result = [axes.bra(a) if axes.bra(a) in present else vector[a] for a in range(axes.ndim)]
        if not self._is_open:
            return tuple(operands), tuple(result)
        result[-1] = axes.bra(axes.ndim - 1)
        channel = self.channel_labels[len(axes.legs) - 1]
        conjugate = Operand(Role.CONJUGATE, tuple(result))
        return (*operands, conjugate), (channel, result[-1], vector[-1])


def first_groups(wiring: Wiring, blocks: Blocks, axes: Axes, is_open: bool) -> list[Group]:
    """Return `blocks` as one group for each sparse matrix, and one for those that have none."""
    numbers = blocks.numbers.copy()
    for on_site, site in zip(numbers, wiring.sites):
        on_site *= site.is_sparse[on_site]
    kinds, groups = list(map(tuple, numbers.T.tolist())), []
    rest = blocks._replace(numbers=blocks.numbers - numbers)
    for kind in dict.fromkeys(kinds):
        sites = zip(axes.sites, wiring.sites, kind)
        sparse = {axis: site.matrices[number] for axis, site, number in sites if number}
        members = np.array([other == kind for other in kinds])
        groups.append(Group(wiring, rest.chosen(members), axes, is_open, sparse))
    return groups


class Choice(NamedTuple):
    """Groups that add up to an operator, each with its routine."""

    cost: float
    parts: list[tuple[Group, Routine]]


def cheapest(group: Group, shape: Sequence[int], is_complex: bool, optimize: Optimizer) -> Choice:
    """Return `group` as one network or in parts, whichever costs less on a vector of `shape`."""
    routine = lower(group.task(shape, is_complex), optimize)
    whole = Choice(routine.cost, [(group, routine)])
    if whole.cost <= 2 * group.least_cost([1] * len(shape)) or not group.parts:
        return whole
    if sum(part.least_cost(shape) for part in group.parts) >= whole.cost:
        return whole
    choices = [cheapest(part, shape, is_complex, optimize) for part in group.parts]
    divided = Choice(sum(c.cost for c in choices), [part for c in choices for part in c.parts])
    return divided if divided.cost < whole.cost else whole
