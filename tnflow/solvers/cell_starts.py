"""Product states from which to seek the ground state of an infinite chain.

A finite chain can have an order of any period. But near a first-order transition its ends choose
the phase, so the minima of the mean field are tried too.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from tnflow.arrays.scaling import norm
from tnflow.graphs.sums import products_of, size_of
from tnflow.infinite import charges
from tnflow.infinite.branches import LONGEST_PERIOD
from tnflow.infinite.cell import Cell
from tnflow.infinite.data import CellData
from tnflow.infinite.operator import InfiniteMPO, finite_piece, reach_of
from tnflow.infinite.state import InfiniteMPS
from tnflow.solvers.deflation import lowest_levels
from tnflow.solvers.eigenproblem import Hamiltonian
from tnflow.tensors.base import data_of
from tnflow.tensors.build.fermions import Product
from tnflow.tensors.measure import norms
from tnflow.tensors.operator import MPO
from tnflow.tensors.state import MPS, random_state

# The sites, the rank and the tolerance of the finite chain.
_SITES, _FINITE_RANK, _FINITE_TOL = 48, 4, 1e-2
# So many basis states, with this noise, descend in so many rounds; so many new ones are kept.
_DRAWS, _NOISE, _ROUNDS, _RIVALS = 32, 0.3, 60, 2
# Two minima count as one from this overlap on, or if their energies agree to that relative figure.
_ALIKE, _EQUAL = 0.8, 1e-10


def starts(h: InfiniteMPO, cell: Cell, given: CellData | None) -> list[CellData]:
    """Return them on multiples of `cell`, the shortest first; a `given` one sets the sector."""
    found = [*filter(None, [given])]

    def is_new(start: CellData) -> bool:
        rivals = (x.tensor() for x in found if x.max_rank == 1 and len(x.tree) == len(start.tree))
        return all(x.fidelity(start.tensor()) < _ALIKE for x in rivals)

    sources = [_from_finite_chain(h, cell, given), _mean_fields(h, cell, given)]
    sources += [_mean_fields(h, cell.repeated(2), given)] * (len(cell) == 1)
    for source in sources:
        for start in itertools.islice(filter(is_new, source), _RIVALS):
            found.append(start)
    return sorted(found, key=lambda start: len(start.tree))


def _from_finite_chain(h: InfiniteMPO, cell: Cell, given: CellData | None) -> Iterator[CellData]:
    """Yield products from the bulk of a finite chain: in `cell`, and in the period that it has."""
    cells = max(8, math.ceil(max(_SITES, 4 * reach_of(h)) / len(cell)))
    vectors = _finite_order(finite_piece(h, cell, cells), given)
    bulk = vectors[cells // 4 * len(cell) : -(cells // 4) * len(cell)]
    mismatches = {
        period: [1 - abs(np.vdot(a, b)) ** 2 for a, b in zip(bulk, bulk[period:])]
        for period in range(len(cell), max(LONGEST_PERIOD, 2 * len(cell)) + 1, len(cell))
    }
    least = min(map(np.mean, mismatches.values()))
    shortest = next(
        p for p, each in mismatches.items() if np.mean(each) <= 2 * least + _FINITE_TOL**2
    )
    for period in sorted({len(cell), shortest}):
        each, longer = mismatches[period], cell.repeated(period)
        places = range(0, len(each) - period + 1, len(cell))
        order = sorted(places, key=lambda place: sum(each[place : place + period]))
        windows = (bulk[place : place + period] for place in order)
        yield from itertools.islice(_products(windows, longer, given), 1)


def _mean_fields(h: InfiniteMPO, cell: Cell, given: CellData | None) -> Iterator[CellData]:
    """Yield the products that are local minima, the lowest first; with charges, basis states."""
    random, terms = np.random.default_rng(0), products_of(h, cell)
    vectors = [np.eye(size)[random.integers(size, size=_DRAWS)] for size in cell.shape]

    def means(product: Product) -> dict[int, np.ndarray]:
        pairs = ((k, vectors[k % len(cell)], matrix) for k, matrix in product.items())
        return {k: ((x.conj() @ matrix) * x).sum(1) for k, x, matrix in pairs}

    if not (given and given.charges):
        vectors = [_unit(x + _NOISE * random.standard_normal(x.shape)) for x in vectors]
        for _, site in itertools.product(range(_ROUNDS), range(len(cell))):
            field = np.zeros((_DRAWS, cell.shape[site], cell.shape[site]))
            for c, product in terms:
                for k in (k for k in product if k % len(cell) == site):
                    others = means({j: matrix for j, matrix in product.items() if j != k})
                    field = field + np.multiply.outer(c * math.prod(others.values()), product[k])
            lowest = np.linalg.eigh(field)[1][:, :, 0]
            # Only half way, since a site may be its own neighbour.
            phases = np.exp(1j * np.angle((lowest.conj() * vectors[site]).sum(1, keepdims=True)))
            vectors[site] = _unit(vectors[site] + np.real_if_close(phases) * lowest)
    energies: Any = np.real(
        sum((c * math.prod(means(q).values()) for c, q in terms), np.zeros(_DRAWS))
    )
    last = -math.inf
    for draw in np.argsort(energies, kind="stable"):
        if energies[draw] > last + _EQUAL * size_of(h):  # or else it is a symmetric copy
            for start in _products([[x[draw] for x in vectors]], cell, given):
                last = energies[draw]
                yield start


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _products(windows: Iterable[Any], cell: Cell, given: CellData | None) -> Iterator[CellData]:
    """Yield the states with these vectors; if `given` has charges, only those in its sector."""
    random, sector = np.random.default_rng(0), given.over(cell) if given and given.charges else None
    for vectors in windows:
        if not sector:  # a symmetric start might stay so
            vectors = [x + _FINITE_TOL * random.standard_normal(len(x)) for x in vectors]
        start = data_of(InfiniteMPS.product(vectors)).over(cell)
        start = charges.with_charges(start, sector.charges) if sector else start
        if not sector or charges.charge_of(start) == charges.charge_of(sector):
            yield start


def _finite_order(h: MPO, given: CellData | None) -> list[np.ndarray]:
    """Return the vectors of the product state that is nearest to a rough ground state."""
    operator = charges.like(h, given, "h") if given else data_of(h)
    total = operator.charges and np.zeros_like(operator.total)
    like = data_of(random_state(MPS, operator.tree, 1, 0, float, operator.charges, total))
    (level,) = lowest_levels(
        Hamiltonian(norms.moderate(operator)[0], like), 1, _FINITE_RANK, _FINITE_TOL
    )
    return [core.ravel() / norm(core) for core in like.from_canonical(level.state).round(1).cores]
