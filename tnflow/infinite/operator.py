"""Operators on infinite chains."""

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from tnflow.arrays.cores import operator_parts, to_dense
from tnflow.arrays.legs import add, neutral
from tnflow.graphs.sums import SumOfProducts, Written, products_of, shape_of
from tnflow.infinite.cell import Cell, Line
from tnflow.network.tensor import Tensor, as_tensor
from tnflow.runtime.checks import require_memory
from tnflow.tensors.build.terms import Term, TermReader
from tnflow.tensors.labels import site_labels
from tnflow.tensors.operator import MPO, operator_from_terms
from tnflow.tensors.tree import Tree

# The channels in which no term has begun, and in which one has ended.
_BEFORE, _AFTER = (), None


class InfiniteMPO(SumOfProducts):
    """A sum of products that is repeated along an infinite chain. Make it with `from_terms`.

    It can be added to another and multiplied by a number. As a `Network`, it is one cell.
    """

    _remedy = "an infinite chain has only Schrodinger, Linear and ground_state"

    @classmethod
    def from_terms(cls, terms: Iterable[Term], dims: Iterable[int], *, parity: Any = None) -> Self:
        """Return the sum of the terms of one cell, and of their copies in all other cells.

        Parameters
        ----------
        terms : iterable of (coefficient, product)
            As for `MPO`, on any sites. Site ``len(dims)`` is the first of the next cell.
        dims : sequence of int
            The size of each site of the cell. A state may have a cell of another length.
        parity : sequence or dict, optional
            As for `MPO`, for the sites of the cell.

        Examples
        --------
        >>> z = np.diag([1.0, -1.0])
        >>> h = tn.InfiniteMPO.from_terms([(1.0, {0: z, 1: z}), (0.5, {0: z, 2: z})], [2])
        """
        cell, written = Cell(Tree.chain(dims)), list[Written]()
        read = [*TermReader(Line(cell), terms).with_marks()]  # type: ignore[arg-type]
        cell = cell.knowing((factor for _, factors in read for factor in factors), parity)
        for position, (coefficient, factors) in enumerate(read):
            for product in cell.products(factors, f"term {position}", parity is not None):
                if product is None:
                    raise ValueError(
                        f"term {position} has an odd number of fermions, so its Jordan-Wigner "
                        "string would have no end; on a finite chain, use MPO"
                    )
                start = min(product, default=0) // len(cell) * len(cell)
                written.append((coefficient, [(k - start, m) for k, m in product.items()]))
        return cls(cell, written)

    @property
    def dims(self) -> tuple[int, ...]:
        """The size of each site of the cell."""
        return self._shape.shape

    @property
    def tensors(self) -> Mapping[Hashable, Tensor]:
        """The cores of one cell, with open bonds at both ends."""
        return {
            k: as_tensor(core, (("bond", k - 1, k), *site_labels(k, 2), ("bond", k, k + 1)))
            for k, core in enumerate(cell_cores(self, self._shape, self.dims))
        }


def reach_of(*operators: InfiniteMPO) -> int:
    """Return the largest distance within a term, and at least 1."""
    terms = (q for h in operators for _, q in products_of(h, shape_of(h)))
    return max([1, *(max(q) - min(q) for q in terms if q)])


def finite_piece(h: InfiniteMPO, cell: Cell, cells: int, is_ring: bool = False) -> MPO:
    """Return the terms that fit on so many cells; on a ring, all of them."""
    cell = cell.repeated(cells * len(cell))
    terms = [
        (c, {k % len(cell): matrix for k, matrix in q.items()})
        for c, q in products_of(h, cell)
        if is_ring or max(q, default=0) < len(cell)
    ]
    return operator_from_terms(Tree.chain(cell.shape), terms, kind=MPO)


def rings(operators: Sequence[InfiniteMPO], cell: Cell) -> list[MPO]:
    """Return each on a ring so wide that it conserves the same, and is Hermitian just if it was."""
    cells = 1 + math.ceil(2 * reach_of(*operators) / len(cell))
    return [finite_piece(h, cell, cells, is_ring=True) for h in operators]


def padded_chain(h: InfiniteMPO, cell: Cell, sites: Sequence[Any]) -> tuple[MPO, int]:
    """Return a finite chain with the cores of a cell in its bulk, and the first site of that cell.

    With legs as `sites`, each channel has a charge, and the parts of terms that change it are lost.
    """
    cells = 1 + math.ceil(reach_of(h) / len(cell))
    cores = cell_cores(h, cell, sites) * (2 * cells + 1)
    cores[0] = cores[0][-1:]
    cores[-1] = cores[-1][..., :1]
    return MPO(cores), cells * len(cell)


def cell_cores(h: InfiniteMPO, cell: Cell, sites: Sequence[Any]) -> list[np.ndarray]:
    """Return those of one cell. Between the first and the last channel, each is a term's start."""
    period, entries = len(cell), [dict[tuple, Any]() for _ in cell.shape]
    for coefficient, first, matrices in [*_monomials(h, cell, sites)] or [(1.0, 0, [None])]:
        begun: Any = _BEFORE
        for site, matrix in enumerate(matrices, first):
            blocks = entries[site % period]
            matrix = np.eye(cell.shape[site % period]) if matrix is None else matrix
            if site == first + len(matrices) - 1:
                blocks[begun, _AFTER] = blocks.get((begun, _AFTER), 0) + coefficient * matrix
            else:
                longer = *begun, (matrix + 0j).tobytes()
                blocks[begun, longer], begun = matrix, longer
    bonds = [
        [_AFTER, *dict.fromkeys(left for left, _ in blocks if left), _BEFORE] for blocks in entries
    ]
    cores = []
    for size, blocks, left, right in zip(cell.shape, entries, bonds, bonds[1:] + bonds[:1]):
        dtype = complex if any(map(np.iscomplexobj, blocks.values())) else float
        shape = len(left), size, size, len(right)
        require_memory([4 * len(left), *shape], dtype, f"the operator, of rank {len(left)},")
        core, rows, columns = (
            np.zeros(shape, dtype),
            *({k: n for n, k in enumerate(bond)} for bond in (left, right)),
        )
        core[0, ..., 0] = core[-1, ..., -1] = np.eye(size)
        for (before, after), matrix in blocks.items():
            core[rows[before], ..., columns[after]] = matrix
        cores.append(core)
    return cores


def _monomials(
    h: InfiniteMPO, cell: Cell, sites: Sequence[Any]
) -> Iterable[tuple[complex, int, list[Any]]]:
    """Yield the neutral parts of the terms: a number, a first site, and matrices or None."""
    modulo, period = getattr(sites[0], "modulo", ()), len(cell)
    for coefficient, product in products_of(h, cell):
        choices = (operator_parts(matrix, sites[k % period]) for k, matrix in product.items())
        for parts in itertools.product(*choices):
            charge, weight, units = neutral(modulo), coefficient, dict[int, np.ndarray]()
            for site, part in zip(product, parts):
                charge, matrix = add(modulo, charge, getattr(part, "total", ())), to_dense(part)
                pivot = matrix.flat[abs(matrix).argmax()]
                weight, matrix = weight * pivot, _real_if_so(matrix / (pivot or 1))
                if not np.array_equal(matrix, np.eye(len(matrix))):
                    units[site] = matrix
            if weight and not any(charge):
                span = range(min(units, default=0), max(units, default=0) + 1)
                yield _real_if_so(weight), span[0], [*map(units.get, span)]


def _real_if_so(x: Any) -> Any:
    return x if np.any(x.imag) else x.real
