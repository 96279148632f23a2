"""States on infinite chains."""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NoReturn, Self

import numpy as np

from tnflow.arrays.scaling import ROUNDING, norm
from tnflow.graphs.sums import shape_of
from tnflow.graphs.weighted import WeightedState
from tnflow.infinite import charges as symmetry
from tnflow.infinite import transfer
from tnflow.infinite.branches import without_copies
from tnflow.infinite.cell import Cell, Line
from tnflow.infinite.data import CellData
from tnflow.infinite.operator import InfiniteMPO
from tnflow.network.tensor import Tensor, as_tensor
from tnflow.runtime import threads
from tnflow.runtime.checks import as_array, as_rank, as_tolerance
from tnflow.tensors.base import DEFAULT_TOL, data_of
from tnflow.tensors.measure.entropies import entropy_of
from tnflow.tensors.measure.norms import are_hermitian
from tnflow.tensors.symmetry.charges import Charges
from tnflow.tensors.tree import Tree

# An imaginary part of a sum that is only rounding, as in that of hops forth and back.
_REAL = 1e-9


class InfiniteMPS(WeightedState):
    """A state on an infinite chain: one cell of cores that is repeated. It is always normalised.

    Sites are any integers, and site ``len(dims)`` is the first of the next cell. As a `Network`, it
    is one cell.

    Parameters
    ----------
    cores : list of array_like
        With the axes ``(left, site, right)``. The last bond is also the first.
    """

    _data: CellData

    @threads.managed()
    def __init__(self, cores: Iterable[Any]) -> None:
        if not isinstance(cores, Iterable):
            raise TypeError("cores must be a list of arrays; for vectors, use InfiniteMPS.product")
        arrays = [as_array(core, f"core {site}") for site, core in enumerate(cores)]
        for site, (core, after) in enumerate(zip(arrays, arrays[1:] + arrays[:1])):
            if core.ndim != 3 or not core.any() or core.shape[2:] != after.shape[:1]:
                raise ValueError(
                    f"core {site} has shape {core.shape}; it must not be zero, and needs the axes "
                    "(left, site, right), of which the last fits the next core"
                )
        cell = Cell(Tree.chain(core.shape[1] for core in arrays))
        turned = [core.swapaxes(0, 1) for core in arrays]
        self._data = without_copies(CellData.of_cores(type(self), cell, turned))

    @classmethod
    def product(cls, vectors: Iterable[Any]) -> Self:
        """Return the product state with these vectors on the sites of each cell."""
        if isinstance(vectors, Mapping) or not isinstance(vectors, Iterable):
            raise TypeError("vectors must be a list with one vector for each site of the cell")
        arrays = [as_array(vector, f"the vector on site {k}") for k, vector in enumerate(vectors)]
        if wrong := [k for k, array in enumerate(arrays) if array.ndim != 1 or not array.any()]:
            raise ValueError(f"the vector on site {wrong[0]} must have one axis, and not be zero")
        cores = [(array / norm(array))[:, None, None] for array in arrays]
        y = transfer.gauged(cores, [np.ones(1)] * len(cores))
        return CellData(cls, Cell(Tree.chain(map(len, arrays))), y).tensor()

    @property
    def dims(self) -> tuple[int, ...]:
        """The size of each site of the cell."""
        return self._data.tree.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        """The size of the bond before each site of the cell."""
        return tuple(core.shape[1] for core in self._data.gauged.cores[: len(self.dims)])

    @property
    def charge(self) -> Any:
        """The total charge of one cell, or None without charges."""
        return symmetry.charge_of(self._data)

    @property
    def cores(self) -> list[np.ndarray]:
        """Copies of the right-orthonormal cores, with the axes ``(left, site, right)``.

        After gates, a cell of one site has two, whose means differ by the error of the steps.
        """
        return [core.swapaxes(0, 1).copy() for core in self._data.dense.exact.cores]

    @property
    def tensors(self) -> Mapping[Hashable, Tensor]:
        """The `cores` with their sites first, and with open bonds at both ends."""
        return {
            k: as_tensor(core, (k, ("bond", k - 1, k), ("bond", k, k + 1)))
            for k, core in enumerate(self._data.dense.exact.cores)
        }

    def with_charges(self, charges: Charges) -> Self:
        """Return a product state in blocks, for the `charges` of the sites of one cell.

        `evolve` and `ground_state` then keep its charge per cell, and are faster at high ranks.
        """
        return symmetry.with_charges(self._data, charges).tensor()

    def without_charges(self) -> Self:
        """Return the same state with dense cores."""
        return self._data.dense.tensor()

    @threads.managed()
    def expect(self, operator: InfiniteMPO | Mapping[int, Any], *, parity: Any = None) -> Any:
        """Return the mean of an operator per site, or that of a product ``{site: matrix}``.

        Odd matrices of fermions get their Jordan-Wigner strings. A product with an odd number of
        them has the mean 0. `parity` is as for `InfiniteMPO.from_terms`. The cost is O(n r^3) for
        each site that a product spans.
        """
        terms = self._data.read_products(operator, parity)
        means = [c * self._data.mean(product) for c, product in terms]
        value = complex(sum(means))
        is_real = all(not c.imag and are_hermitian(product.values()) for c, product in terms)
        is_real |= len(terms) > 1 and abs(value.imag) <= _REAL * sum(map(abs, means))
        return (
            value.real if is_real or not any(isinstance(mean, complex) for mean in means) else value
        )

    def correlations(self, a: Any, b: Any, *, parity: Any = None) -> np.ndarray:
        """Return the matrix of the means ``<a_i b_j>``, in one pass for each row.

        Each of `a` and `b` is ``{site: matrix}`` on any sites, or one matrix for those of the cell.
        """
        a, b = (
            x if isinstance(x, Mapping) else dict.fromkeys(self._data.tree.dims, x) for x in (a, b)
        )
        x = self._data.over(self._data.tree.knowing([], parity))
        window = x.window([*a, *b])
        stated = parity and {
            k: shape_of(window).kinds.parities[n] for n, k in enumerate(window.dims)
        }
        return window.correlations(a, b, parity=stated)

    def density_matrix(self, sites: Iterable[int]) -> np.ndarray:
        """Return the reduced density matrix of some sites, with the others traced out as spins."""
        if not isinstance(sites, Iterable):
            raise TypeError(f"sites must be a list, such as [{sites!r}]")
        sites = [*sites]
        return self._data.window(sites).density_matrix(sites)

    def singular_values(self, edge: Any) -> np.ndarray:
        """Return the Schmidt values on the edge ``(k - 1, k)``, for which the number k stands."""
        ends = sorted(
            map(Line(self._data.tree).site, edge if isinstance(edge, Iterable) else [edge])
        )
        if ends[:-1] not in ([], [ends[-1] - 1]):
            raise ValueError(f"edge must be a number or a pair of neighbouring sites, not {edge!r}")
        weights = [*self._data.exact.weights.values()]
        return -np.sort(-weights[ends[-1] % len(weights)])

    def entropy(self, edge: Any = None) -> Any:
        """Return the von Neumann entropy across `edge`, or before each site of the cell."""
        if edge is None:
            return np.array([*map(self.entropy, range(len(self.dims)))])
        return entropy_of(self.singular_values(edge))

    @threads.managed()
    def correlation_length(self) -> float:
        """Return the longest distance, in sites, over which any correlation falls by the factor e.

        It is that of the state as it is stored, and approaches the true one slowly from below as
        the rank grows. It is 0 for a product state, and infinite or huge for a cat state.
        """
        y = data_of(self.round()).dense.exact  # without directions that are only noise
        ratio = abs(transfer.second_eigenvector(y)[0])
        return (
            math.inf if ratio >= 1 else len(y.cores) / -math.log(ratio) if ratio > ROUNDING else 0.0
        )

    @threads.managed()
    def fidelity(self, other: "InfiniteMPS") -> float:
        """Return f such that ``|<self|other>|^2`` falls as ``f^d`` with the number d of sites."""
        if not isinstance(other, InfiniteMPS):
            raise TypeError(f"other must be an InfiniteMPS, not {type(other).__name__}")
        self._data.tree.common(other._data.tree, "the two states")
        return transfer.fidelity(*(x._data.dense.points.cores for x in (self, other)))

    @threads.managed()
    def round(self, rank: int | None = None, *, tol: float = DEFAULT_TOL) -> Self:
        """Return the state with each bond cut to `rank`, or else to the relative error `tol`."""
        tol = max(as_tolerance(tol, "tol", or_zero=True), ROUNDING)
        cut = transfer.canonical(self._data.points, as_rank(rank), tol)[0]
        return self._data.from_canonical(self._data.with_gauged(cut).exact)

    def _needs_ends(self, *_: Any, **__: Any) -> NoReturn:
        """Raise a ``TypeError``, since this needs a finite chain; see `fidelity`."""
        raise TypeError(
            "an InfiniteMPS has no norm, inner product, distance or dense form. Use "
            "y.fidelity(other), which is per site, or y.expect and y.density_matrix"
        )

    norm = log_norm = inner = distance = to_dense = _needs_ends

    def _commit(self, *_: Any) -> NoReturn:
        raise TypeError("an InfiniteMPS cannot be changed; use tn.Network(y), or y.cores")
