"""The view of a path as a list of cores with a left and a right bond."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from tnflow.formats.base import TreeTensor
from tnflow.formats.tree import Tree
from tnflow.linalg.checks import as_array
from tnflow.network.network import Network

_AXES = {1: "(left, site, right)", 2: "(left, out, in, right)"}


class Chain(TreeTensor):
    """A tree tensor on the path 0, 1, ..., d - 1."""

    def __init__(self, cores: Iterable[Any]) -> None:
        if isinstance(cores, Network) or not isinstance(cores, Iterable):
            raise TypeError(f"cores must be a list of arrays with the axes {_AXES[self._legs]}")
        arrays = [as_array(core, f"core {site}") for site, core in enumerate(cores)]
        if not arrays:
            raise ValueError("cores is empty; at least one site is needed")
        arrays = _with_end_bonds(arrays, self._legs)
        fault = _fault([core.shape for core in arrays], self._legs)
        if fault:
            raise ValueError(f"{fault}; {_remedy(arrays, self._legs)}")
        self._tree = Tree.chain(core.shape[1] for core in arrays)
        self._cores = []
        for site, core in enumerate(arrays):
            left, right = core.shape[0], core.shape[-1]
            bonds = [left] * (site > 0) + [right] * (site < len(arrays) - 1)
            site_first = core.reshape(left, -1, right).transpose(1, 0, 2)
            self._cores.append(np.ascontiguousarray(site_first).reshape(-1, *bonds))

    @property
    def cores(self) -> list[np.ndarray]:
        """Copies of the cores: ``(left, site, right)`` or ``(left, out, in, right)``."""
        ranks = self.ranks
        return [
            core.reshape(-1, left, right)
            .transpose(1, 0, 2)
            .copy()
            .reshape(left, *[size] * self._legs, right)
            for core, size, left, right in zip(self._cores, self.dims, ranks, ranks[1:])
        ]

    @property
    def dims(self) -> tuple[int, ...]:
        """The size of each site."""
        return self._tree.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        """The size of each bond, with the end bonds: ``(1, r1, ..., 1)``."""
        return (1, *(core.shape[1] for core in self._cores[1:]), 1)

    def _spectrum(self, edge: Any) -> np.ndarray:
        # A number counts bonds as `ranks` does.
        return super()._spectrum(
            (int(edge) - 1, edge) if isinstance(edge, numbers.Integral) else edge
        )


def _with_end_bonds(cores: list[np.ndarray], legs: int) -> list[np.ndarray]:
    if len(cores) == 1 and cores[0].ndim == legs:
        return [cores[0][None, ..., None]]
    cores = list(cores)
    if cores[-1].ndim == legs + 1 and (len(cores) > 1 or len(cores[0]) == 1):
        cores[-1] = cores[-1][..., None]
    if cores[0].ndim == legs + 1:
        cores[0] = cores[0][None]
    return cores


def _fault(shapes: list[tuple[int, ...]], legs: int) -> str | None:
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


def _remedy(cores: list[np.ndarray], legs: int) -> str:
    """Name the transposition that would make the cores fit, if there is one."""
    sites, count = range(legs), legs + 2
    guesses = {
        "first": (legs, *sites, legs + 1),
        "last": (0, *(2 + leg for leg in sites), 1),
    }
    for place, order in guesses.items():
        if all(core.ndim == count for core in cores) and not _fault(
            [core.transpose(order).shape for core in cores], legs
        ):
            return (
                f"the site axis seems to come {place}, but the axis order must be "
                f"{_AXES[legs]}: pass core.transpose{order}"
            )
    return f"cores must have the axis order {_AXES[legs]}, with matching bonds"
