"""Compare compiled kernels with the operator's cores, so that a fault is an error and no number.

A kernel computes <u|H|v> for random environments and random vectors of rank one. The same number
follows from the cores without any lowering, since each axis of a core then meets only a vector::

    u* - L - v       l
         |           |
    u* - W - v   =   W - s       summed over the allowed sectors of v, if there are charges
         |           |
    u* - R - v       r

That needs no large array, whatever the ranks, sites and legs. An update gives the same number
when its result is contracted with the environment on its last leg.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnflow.arrays.patterns import Pattern
from tnflow.errors import InternalError
from tnflow.kernels.channels import Channels
from tnflow.kernels.kernel import Kernel
from tnflow.kernels.operands import operands, positive
from tnflow.kernels.packing import ChargedPacking, Packing
from tnflow.tensors.data import TreeData
from tnflow.tensors.frame import Region
from tnflow.tensors.tree import Edge

# For single and double precision, a relative difference that rounding does not reach.
_TOLERANCE = {32: 1e-3, 64: 1e-10}
# The edge that has the whole operator behind it.
_WHOLE = (0, -1)

# For each edge, a matrix element of each channel behind it and a bound on that, as the array
# (element or bound, channel, 1), and the logarithm of a factor that has been taken out of both.
_Elements = dict[Edge, tuple[np.ndarray, float]]
_Entrywise = Callable[[np.ndarray], np.ndarray]


class _Around(NamedTuple):
    """What an axis of a core meets, as in `_contracted`, and its sector in each block of v."""

    matrices: list[np.ndarray]
    sectors: np.ndarray


class Guard:
    """The checks for one operator. Making it checks the gauge and the identities of `channels`.

    Attributes
    ----------
    passed : set
        The structures whose kernels have been found right.
    """

    def __init__(self, operator: TreeData) -> None:
        self.channels, self._tree = operator.remembered(Channels), operator.tree
        self._patterns = operator.patterns
        self.passed: set[Hashable] = set()
        self._known_sizes: dict[tuple[Edge, float], np.ndarray] = {}
        with np.errstate(all="ignore"):
            self._behind = self._check_channels(operator.dense.stored)

    def check(
        self, kernel: Kernel, packing: Packing | ChargedPacking, region: Region, is_open: bool
    ) -> None:
        """Raise an `InternalError` unless `kernel` is right. Afterwards it must be bound anew."""
        channels, dtype = self.channels, kernel.vector.dtype
        factors, bra, ket, sectors = operands(packing, dtype.kind == "c", is_open)
        limit = float(np.finfo(dtype).max) ** (1 / 4 / max(1, len(region.legs)))
        blocks, around = [], dict[Any, _Around]()
        for edge, axis in zip(region.legs, packing.axes.legs):
            block, elements = factors[axis].environment(
                self._sizes(edge, limit),
                channels.transfers.get(edge, ()),
                channels.identity.get(edge),
            )
            blocks.append(block)
            around[edge] = _Around([elements], sectors[axis])
        for node, axis in zip(region.nodes, packing.axes.sites):
            matrices = [factors[axis].bras[..., None], factors[axis].kets]
            if pattern := self._patterns.get(node):
                matrices = [matrices[0][:, pattern.rows] * matrices[1][:, pattern.columns]]
            around[node] = _Around(matrices, sectors[axis])

        kernel.bind(blocks)
        kernel.vector[...] = ket
        kernel.run()
        if is_open:
            result = kernel.block(skipped := channels.identity.get(region.legs[-1][::-1]))
            if skipped is not None:  # it has been filled in, as if the vector were an isometry
                around[region.legs[-1]].matrices[0][:, skipped] = 0
                result[skipped] -= factors[-1].identity()
            found = _flat(blocks[-1]).dot(_flat(result))
        else:
            found = np.vdot(bra, kernel.result)

        def unlowered(entrywise: _Entrywise) -> Any:
            halves = (
                self._half(part, region, around, entrywise) for part in region.nodes or region.legs
            )
            # The first axes are the `in` axes, if the unknown is an operator.
            passive = range(len(factors) - len(around))
            overlaps = (entrywise(factors[k].overlaps)[:, None, sectors[k]] for k in passive)
            return functools.reduce(np.multiply, [*halves, *overlaps]).sum()

        what = "an environment update" if is_open else "a local product"
        _compare(what, found, unlowered(np.asarray), lambda: unlowered(np.abs), dtype)

    def _half(
        self, part: int | Edge, region: Region, around: Mapping[Any, _Around], entrywise: _Entrywise
    ) -> np.ndarray:
        """Contract a node, or one side of a bond, to (term, channel to the other half, block)."""
        if isinstance(part, tuple):
            return entrywise(around[part].matrices[0]).take(around[part].sectors, 2)
        legs = [leg for leg in region.legs if leg[1] == part]
        order = [*(leg[0] for leg in legs), *(other for other in region.nodes if other != part)]
        core = self.channels.stored[part].transpose(0, *self._axes(part, order))
        places, matrices = np.zeros(1, int), []
        for axis in (around[part], *map(around.__getitem__, legs)):
            places = places * axis.matrices[-1].shape[2] + axis.sectors
            matrices += [*map(entrywise, axis.matrices)]
        return _contracted(entrywise(core)[None], matrices).take(places, 2)

    def _sizes(self, edge: Edge, limit: float) -> np.ndarray:
        """Return about the size of each channel in a run, so that small coefficients count too."""
        if (edge, limit) not in self._known_sizes:
            bounds = self._behind[edge][0][1, :, 0].real
            identity = self.channels.identity.get(edge)
            relative = bounds if identity is None else bounds / bounds[identity]
            self._known_sizes[edge, limit] = np.fmin(np.fmax(relative, 1 / limit), limit)
        return self._known_sizes[edge, limit]

    def _check_channels(self, given: Sequence[np.ndarray]) -> _Elements:
        """Compare an element between two product states whose overlap is 1 on each site."""
        edges, stored = list(self._tree.directed_edges()), self.channels.stored
        behind = self._elements(stored, edges)
        if not all(map(np.array_equal, stored, given)):
            inwards = [(tail, head) for tail, head in edges if tail > head]
            ends = behind[_WHOLE], self._elements(given, inwards)[_WHOLE]
            largest = max(log for _, log in ends)
            new, old = (end.ravel() * math.exp(log - largest) for end, log in ends)
            _compare("the gauge of the operator", new[0], old[0], lambda: abs(new[1] + old[1]))
        for edge, channel in self.channels.identity.items():
            both, log = behind[edge]
            _compare("an identity channel", both[0, channel, 0], np.exp(-log), lambda: 0.0)
        return behind

    def _elements(self, cores: Sequence[np.ndarray], edges: Iterable[Edge]) -> _Elements:
        """Contract the operator behind `edges` and `_WHOLE` with those product states."""
        probe, nodes = functools.cache(_probe), []
        for node, (core, size) in enumerate(zip(cores, self._tree.sizes)):
            on_site, flat = probe(size, self._patterns.get(node)), core.reshape(len(core), -1)
            both = np.array([on_site.dot(flat), on_site.dot(np.abs(flat))])
            nodes.append(both.reshape(2, *core.shape[1:]))
        found: _Elements = {}
        for tail, head in [*edges, _WHOLE]:
            others = [other for other in self._tree.neighbours[tail] if other != head]
            array = nodes[tail].transpose(0, *self._axes(tail, others + [head] * (head >= 0)))
            both = _contracted(array, [found[other, tail][0] for other in others])
            largest = max(both[1, :, 0].real.tolist()) or 1.0
            log = math.log(largest) + sum([found[other, tail][1] for other in others])
            found[tail, head] = both / largest, log
        return found

    def _axes(self, node: int, neighbours: Iterable[int]) -> list[int]:
        return [self._tree.axis(node, other) for other in neighbours]


@contextlib.contextmanager
def on_trial() -> Iterator[None]:
    """Build and check a kernel. Its operands are tnflow's own, so any failure is a bug."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (InternalError, MemoryError):
        raise
    except Exception as cause:
        raise InternalError(f"a kernel fails in a check with {cause!r}") from cause


def _flat(block: Any) -> np.ndarray:
    """Return the entries of an environment block, channel after channel."""
    return np.concatenate(block) if isinstance(block, list) else block.ravel()


def _probe(size: int, pattern: Pattern | None) -> np.ndarray:
    """Return a positive matrix of trace 1, as the entries that a site stores."""
    bra, ket = 1 + positive(2 * size).reshape(2, size)
    entries = bra[pattern.rows] * ket[pattern.columns] if pattern else np.outer(bra, ket).ravel()
    return entries / bra.dot(ket)


def _contracted(array: np.ndarray, matrices: Iterable[np.ndarray]) -> np.ndarray:
    """Contract (term, *axes) with a (term, axis, sector) on each of its first axes.

    The result is (term, the other axes, combination of sectors).
    """
    combinations = 1
    for matrix in matrices:
        array = array.reshape(len(array), matrix.shape[1], -1).swapaxes(1, 2) @ matrix
        combinations *= matrix.shape[2]
    return array.reshape(len(array), -1, combinations)


def _compare(
    what: str, found: Any, expected: Any, bound: Callable[[], float], dtype: Any = float
) -> None:
    """Raise unless two sums agree. `bound` adds the moduli of the summands, in case they cancel.

    Near the ends of the range of `dtype` there is no verdict.
    """
    precision, error = np.finfo(dtype), abs(found - expected)
    if error <= _TOLERANCE[precision.bits] * abs(expected):
        return
    size = abs(expected) + bound()
    allowed = _TOLERANCE[precision.bits] * size + float(precision.tiny) ** 0.5
    if size < float(precision.max) ** 0.7 and not error <= allowed:
        raise InternalError(f"{what} gives {found:.12g} in a check, instead of {expected:.12g}")
