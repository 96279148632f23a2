"""The view of a path as a list of cores with a left and a right bond."""

import numbers
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tnflow.network.network import Network
from tnflow.network.tensor import Tensor
from tnflow.runtime.checks import as_array
from tnflow.tensors.base import TreeTensor
from tnflow.tensors.data import TreeData
from tnflow.tensors.labels import read_network
from tnflow.tensors.tree import Tree

Shape = tuple[int, ...]

_AXES = {1: "(left, site, right)", 2: "(left, out, in, right)"}


class Chain(TreeTensor):
    """A tree tensor on the path 0, 1, ..., d - 1."""

    def __init__(self, cores: Iterable[Any] | Network) -> None:
        if isinstance(cores, Network):
            tree, arrays = read_network(cores, self._legs)
            path = Tree.chain(tree.sizes)
            if not tree.same_graph(path) or len(tree.sites) < len(tree):
                raise ValueError(
                    "the network is not a path with the sites 0, 1, ... in order; rename its open "
                    "indices, or use TreeState or TreeOperator"
                )
        else:
            given = _read_cores(cores, self._legs)
            path, arrays = Tree.chain(core.shape[1] for core in given), []
            for site, core in enumerate(given):
                left, right = core.shape[0], core.shape[-1]
                bonds = [left] * (site > 0) + [right] * (site < len(given) - 1)
                site_first = core.reshape(left, -1, right).transpose(1, 0, 2)
                arrays.append(np.ascontiguousarray(site_first).reshape(-1, *bonds))
        self._data = TreeData(type(self), path, arrays)

    @property
    def cores(self) -> list[np.ndarray]:
        """Copies of the cores: ``(left, site, right)`` or ``(left, out, in, right)``.

        To change some, change that list and assign it: ``x.cores = cores``.
        """
        ranks = self.ranks
        return [
            core.reshape(-1, left, right)
            .transpose(1, 0, 2)
            .copy()
            .reshape(left, *[size] * self._legs, right)
            for core, size, left, right in zip(self._data.dense.cores, self.dims, ranks, ranks[1:])
        ]

    @cores.setter
    def cores(self, cores: Iterable[Any]) -> None:
        new = type(self).__new__(type(self))
        Chain.__init__(new, cores)
        self._tree.require_same(new._tree, "the old and the new cores")
        self._take(new._data)

    def replace(self, node: Hashable, tensor: Tensor | ArrayLike) -> None:
        """Replace the tensor on a node, in place, by one with the same indices and sizes.

        An array must have the axes of ``tensors[node]``: the site first, unlike `cores`. If its
        shape fits both orders, it is refused. Assigning to `cores` leaves no such doubt.
        """
        number = self._tree.node(node)
        size, left = self.dims[number], self.ranks[number]
        if not isinstance(tensor, Tensor) and 0 < number < len(self._tree) - 1 and size == left > 1:
            tensor = Tensor(tensor, self.tensors[node].indices)
            if tensor.shape == self.tensors[node].shape:
                raise ValueError(
                    f"an array of shape {tensor.shape} fits two axis orders. replace takes the "
                    f"site first, as in x.tensors[{node}], not {_AXES[self._legs]} as in x.cores. "
                    f"Assign x.cores = [...], or pass tn.Tensor(array, x.tensors[{node}].indices)"
                )
        super().replace(node, tensor)

    @property
    def dims(self) -> tuple[int, ...]:
        """The size of each site."""
        return self._tree.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        """The size of each bond, with the end bonds: ``(1, r1, ..., 1)``."""
        return (1, *(core.shape[1] for core in self._data.stored[1:]), 1)

    def _on_edges(self, values: dict[Any, float]) -> np.ndarray:
        return np.array([*values.values()])

    def _bond(self, edge: Any) -> int:
        if isinstance(edge, numbers.Integral):
            bond, sites = int(edge), len(self._tree)
            if not 0 < bond < sites:
                raise ValueError(
                    f"there is no edge {bond} on {sites} sites; edge k joins the sites k - 1 and k"
                )
            edge = bond - 1, bond
        return super()._bond(edge)


def _read_cores(cores: Any, legs: int) -> list[np.ndarray]:
    """Return clean copies of the cores of a chain, with their end bonds."""
    # Iterating over a dense tensor could give arrays that happen to fit together.
    dense = isinstance(cores, np.ndarray) and cores.dtype != object and cores.ndim != legs + 3
    if dense or not isinstance(cores, Iterable):
        raise TypeError(
            f"cores must be a list of arrays with the axes {_AXES[legs]}; "
            "to compress one dense array, use from_dense"
        )
    arrays = [as_array(core, f"core {site}") for site, core in enumerate(cores)]
    if not arrays:
        raise ValueError("cores is empty; at least one site is needed")
    given = [core.shape for core in arrays]
    shapes = _with_end_bonds(given, legs)
    if fault := _fault(shapes, legs):
        raise ValueError(f"{fault}; {_remedy(given, legs)}")
    return [core.reshape(shape) for core, shape in zip(arrays, shapes)]


def _with_end_bonds(shapes: list[Shape], legs: int) -> list[Shape]:
    if len(shapes) == 1 and len(shapes[0]) == legs:
        return [(1, *shapes[0], 1)]
    shapes = list(shapes)
    if len(shapes[-1]) == legs + 1 and (len(shapes) > 1 or shapes[0][0] == 1):
        shapes[-1] = (*shapes[-1], 1)
    if len(shapes[0]) == legs + 1:
        shapes[0] = (1, *shapes[0])
    return shapes


def _fault(shapes: list[Shape], legs: int) -> str | None:
    """Describe the first thing that keeps cores of these shapes from forming a chain."""
    for site, shape in enumerate(shapes):
        if len(shape) != legs + 2 or 0 in shape:
            return f"core {site} has shape {shape}"
        if shape[1] != shape[legs]:
            return f"core {site} has shape {shape}, with unequal out and in sizes"
        if site and shapes[site - 1][-1] != shape[0]:
            return (
                f"the bond between cores {site - 1} and {site} has size {shapes[site - 1][-1]} "
                f"on the left but {shape[0]} on the right"
            )
    if shapes[0][0] != 1 or shapes[-1][-1] != 1:
        site = 0 if shapes[0][0] != 1 else len(shapes) - 1
        return f"core {site} has shape {shapes[site]}, but its end bond must have size 1"
    return None


def _remedy(shapes: list[Shape], legs: int) -> str:
    """Say what these cores seem to be, if another reading would make them fit."""
    if all(len(shape) == 1 for shape in shapes) and legs == 1:
        return "for one vector on each site, use MPS.product"
    # For each place that the site may have: where the left bond is, and where the right one.
    for place, (left, right) in {"first": (legs, legs + 1), "last": (0, 1)}.items():
        full = [list(shape) for shape in shapes]
        for end, axis in ((0, left), (-1, right)):
            if len(full[end]) == legs + 1:
                full[end].insert(axis, 1)
        order = (left, *(axis for axis in range(legs + 2) if axis not in (left, right)), right)
        if all(len(shape) == legs + 2 for shape in full) and not _fault(
            [tuple(shape[axis] for axis in order) for shape in full], legs
        ):
            return (
                f"the site axis seems to come {place}, but the axis order must be "
                f"{_AXES[legs]}: pass core.transpose{order}, with both bonds on the end cores"
            )
    if not _fault(_with_end_bonds(shapes, 3 - legs), 3 - legs):
        return f"these would be the cores of an {'MPO' if legs == 1 else 'MPS'}"
    return f"cores must have the axis order {_AXES[legs]}, with matching bonds"
