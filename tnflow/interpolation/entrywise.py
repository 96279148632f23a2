"""A function of each entry of a tensor, by cross interpolation on the tensor's own tree."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tnflow.arrays.cores import move_axis, multiply
from tnflow.arrays.products import outer_rows
from tnflow.arrays.scaling import norm, shift
from tnflow.arrays.truncation import truncate
from tnflow.errors import ConvergenceError
from tnflow.interpolation.iteration import Interpolant, interpolate
from tnflow.interpolation.leaves import SiteLeaves
from tnflow.interpolation.skeleton import Effort
from tnflow.runtime import threads
from tnflow.runtime.checks import as_array
from tnflow.tensors.arithmetic.inwards import block_on
from tnflow.tensors.canonical import gauge
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure.entries import entries, interface
from tnflow.tensors.tree import Edge

# Values cost less than a sweep, so the first sweep should be the only one.
_EFFORT = Effort(probes=400, confirm=False, surplus=0.5, growth=4.0)


def mapped(function: Callable[[np.ndarray], Any], data: TreeData, tol: float) -> TreeData:
    """Return the tensor of `interpolated`, which must have reached `tol`."""
    result = interpolated(function, data, tol)
    if not result.converged:
        raise ConvergenceError(
            f"the entrywise function has a relative error of {result.error:.1e} at rank "
            f"{result.data.max_rank}, above the tolerance {tol:.1e}; make it smooth, or raise the "
            "method's tol or local_tol"
        )
    return result.data


@threads.managed()
def interpolated(function: Callable[[np.ndarray], Any], data: TreeData, tol: float) -> Interpolant:
    """Return `function` of each entry, to the relative error `tol` in the Frobenius norm.

    `function` gets flat arrays of entries. The result has no charges, and is the same each time.
    On a chain of d sites of size n, a result of rank r costs O(d n r^3 + d r^4) at most.
    """
    data, random = data.dense, np.random.default_rng(0)
    grid = _Entries(function, data)
    guide = _guide(grid.layout, data, tol, random)
    return interpolate(grid, data.kind, guide, grid.witnesses, tol, None, _EFFORT, random)


class _Entries:
    """The `Grid` of a function of a tensor. The part of a point is its interface vector.

    The tensor itself has no site leaves. So the part behind one is the index of the site, and the
    part on its other side is the Kronecker product of the interface vectors around the node.
    """

    def __init__(self, function: Callable[[np.ndarray], Any], data: TreeData) -> None:
        self.layout = SiteLeaves(data.tree, [len(core) for core in data.cores])
        self._function, self._cores = function, _balanced(data)
        self.witnesses = np.zeros((0, len(self.layout.tree)), int)

    def extend(self, edge: Edge, at: np.ndarray, behind: Sequence[np.ndarray]) -> np.ndarray:
        (node, towards), layout, behind = edge, self.layout, list(behind)
        if node in layout.leaves:
            return at[:, None]
        if towards in layout.leaves:
            return outer_rows(behind)
        if node + 1 in layout.leaves:
            at = behind.pop(0 if towards < node else 1)[:, 0]
        owner = layout.owners[node]
        axis = layout.original.axis(owner, layout.owners[towards])
        return interface(self._cores[owner], axis, at, behind)

    def fibres(self, node: int, parts: Sequence[np.ndarray]) -> np.ndarray:
        array, parts = self._cores[self.layout.owners[node]], list(parts)
        if node in self.layout.leaves:
            return applied(self._function, array.reshape(len(array), -1) @ parts[0].T)
        has_leaf = node + 1 in self.layout.leaves
        if has_leaf:
            array = array[parts.pop(1)[:, 0]]
        for axis, vectors in enumerate(parts, 1):
            array = multiply(vectors, array, axis)
        values = applied(self._function, array)
        return move_axis(values, 0, 1)[None] if has_leaf else values

    def values(self, points: np.ndarray) -> np.ndarray:
        layout = self.layout
        return applied(
            self._function, entries(layout.original, self._cores, points[:, layout.carriers])
        )


def applied(function: Callable[[np.ndarray], Any], array: np.ndarray) -> np.ndarray:
    """Return a user's `function` of each entry of `array`, checked."""
    arguments = array.reshape(-1)
    values = np.asarray(function(arguments))
    if values.shape != arguments.shape:
        raise ValueError(
            f"the function turned an array of shape {arguments.shape} into one of shape "
            f"{values.shape}; it must act on each entry, as np.sin does"
        )
    if values.dtype.kind in "fc" and not np.isfinite(values).all():
        place = np.flatnonzero(~np.isfinite(values))[0]
        raise ValueError(
            f"the function is {values[place]} at the entry {arguments[place]:.6g}; it must be "
            "finite, also where rounding errors move an entry across zero"
        )
    if values.dtype not in (float, complex):
        values = as_array(values, "the result of the function")
    return values.reshape(array.shape)


def _balanced(data: TreeData) -> list[np.ndarray]:
    """Return cores whose interface vectors towards the root reach about the length 1.

    Those away from it then have the size of entries, so neither leaves the range of a float.
    """
    tree, (cores, exponent, _) = data.tree, data.canonical
    cores = list(cores)

    def longest(edge: Edge, behind: list[np.ndarray]) -> np.ndarray:
        nonlocal exponent
        rows = functools.reduce(np.matmul, reversed(behind), cores[edge[0]])
        row = rows[np.abs(rows).max(axis=1).argmax()]
        excess = math.frexp(norm(row))[1]
        cores[edge[0]], exponent = shift(cores[edge[0]], -excess), exponent + excess
        return shift(row, -excess)

    for child in tree.children[0]:
        block_on(tree, (child, 0), longest)
    return [shift(cores[0], exponent), *cores[1:]]


def _guide(
    layout: SiteLeaves, data: TreeData, tol: float, random: np.random.Generator
) -> Canonical:
    """Return roughly the tensor itself, with its wide sites on leaves."""
    cores: list[np.ndarray] = []
    for node, core in enumerate(data.canonical.cores):
        if layout.carriers[node] not in layout.leaves:
            cores.append(core)
            continue
        centre = data.centres[node].reshape(len(core), -1)
        width = 2 * max(core.shape[1:]) + 4
        sketch = centre @ random.standard_normal((centre.shape[1], width))
        leaf = truncate(sketch, None, tol).isometry
        cores += [move_axis(multiply(leaf.conj().T, core, 0), 0, 1)[None], leaf]
    return gauge.orthogonalise(layout.tree, cores)
