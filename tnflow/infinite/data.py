"""The inside of a state on an infinite chain."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Self

import numpy as np

from tnflow.arrays.cores import (
    Core,
    added_up,
    contiguous,
    multiply,
    operator_parts,
    spaces,
    to_dense,
)
from tnflow.arrays.gates import as_gate
from tnflow.arrays.scaling import ROUNDING, norm
from tnflow.graphs.gauge import Gauged
from tnflow.graphs.sums import SumOfProducts, products_of, shape_of
from tnflow.graphs.update import in_layers, placed
from tnflow.graphs.weighted import WeightedData
from tnflow.infinite import transfer
from tnflow.infinite.cell import Cell, Line
from tnflow.network.gates import apply_gate, gate_work
from tnflow.runtime import threads
from tnflow.runtime.checks import require_memory
from tnflow.runtime.parallel import Call, results_of
from tnflow.tensors.arithmetic.circuits import read_gates
from tnflow.tensors.build.factors import changes, read_factors
from tnflow.tensors.build.fermions import Product
from tnflow.tensors.canonical.gates import Gate
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData
from tnflow.tensors.kinds import SiteKinds
from tnflow.tensors.state import TreeState
from tnflow.tensors.symmetry.charges import Charges
from tnflow.tensors.tree import Tree


class CellData(WeightedData):
    """A state whose `tree` is a `Cell`. After gates, a cell of one site has two cores.

    With charges, those of each site are shifted so that its core is neutral. The bonds then have
    the same charges in every cell, whatever the filling.
    """

    remedy = (
        "an InfiniteMPS has no norm and no distance. It is evolved under Schrodinger, Circuit, or "
        "Linear without a source, by the default method, tn.Converged, tn.TEBD or tn.Splitting"
    )

    @classmethod
    def of_cores(cls, kind: Any, cell: Cell, cores: Sequence[Core], charges: Any = None) -> Self:
        """Return the state with these cores, in any gauge and of any size."""
        weights = (np.full(core.shape[1], core.shape[1] ** -0.5) for core in cores)
        points = transfer.fixed_points(transfer.gauged(transfer.balanced(cores), weights))
        return cls(kind, cell, transfer.canonical(points)[0], charges)

    @functools.cached_property
    def points(self) -> transfer.FixedPoints:
        """The fixed points of the transfer matrix."""
        with threads.managed():
            return transfer.fixed_points(self.gauged)

    @functools.cached_property
    def exact(self) -> Gauged:
        """The canonical form, which `gauged` has only nearly."""
        with threads.managed():
            return transfer.canonical(self.points)[0]

    @property
    def matrix_cores(self) -> list[Core]:
        """A core for each node of the ring."""
        return repeated(self.gauged, len(self.tree.sizes)).cores

    @functools.cached_property
    def dense(self) -> "CellData":
        """The same state without charges."""
        cores = [*map(to_dense, self.gauged.cores)]
        return (
            CellData(self.kind, self.tree, self.gauged._replace(cores=cores))
            if self.charges
            else self
        )

    def over(self, shape: Cell) -> Self:
        """Return the same state on a multiple of its cell."""
        charges, count = self.charges, len(shape) // len(self.tree)
        if charges and count > 1:
            charges = Charges(charges.values * count, modulo=charges.modulo)
        length = math.lcm(len(shape), len(self.gauged.cores))
        y = repeated(self.gauged, length)
        if length > max(2, len(shape)):  # the two cores of one site do not fit an odd cell
            return self.over(shape.repeated(length))
        return type(self)(self.kind, shape, y, charges)

    def with_noise(self, noisy: Callable[[np.ndarray], np.ndarray]) -> Any:
        """Return the user's state without charges, with a function applied to each core."""
        return WeightedData.with_noise(self.dense, noisy)

    def read_gates(self, gates: Any) -> list[Gate]:
        """Return a user's list of pairs (matrix, sites), checked, with dense matrices."""
        cell, found = self.tree, []
        for channel in read_gates(cell.window(0, len(cell) + 1), gates, None):
            name, nodes, parts, _ = channel[0]
            if len(nodes) > len(cell):
                raise ValueError(f"{name} would overlap itself in the next cell; use a cell of two")
            if any(_is_odd(cell, nodes, matrix) for matrix, _ in parts):
                raise ValueError(f"{name} changes the parity, so its string would have no end")
            if nodes[1:] and nodes[0] > nodes[1]:
                parts = [(_swapped(cell, nodes, matrix), string) for matrix, string in parts]
                channel = [channel[0]._replace(nodes=nodes[::-1], parts=parts), *channel[1:]]
            found += placed(cell, [channel])
            if not np.array_equal(to_dense(self._like_cores(found[-1]).matrix), found[-1].matrix):
                raise ValueError(f"{name} changes the charges; use y.without_charges()")
        return found

    def read_products(self, operator: Any, parity: Any = None) -> list[tuple[complex, Product]]:
        """Return the terms of the argument of ``expect``; those of an operator, per site."""
        if isinstance(operator, Mapping):
            factors = read_factors(Line(self.tree), operator, "the product")  # type: ignore[arg-type]
            cell = self.tree.knowing(factors, parity)
            products = cell.products(factors, "the product", parity is not None)
            return [(1.0, product) for product in products if product is not None]
        if not isinstance(operator, SumOfProducts):
            kind = type(operator).__name__
            raise TypeError(
                f"give an InfiniteMPO or {{site: matrix}} on an infinite chain, not {kind}"
            )
        cell = self.tree.common(shape_of(operator), "the state and the operator")
        cell = cell.repeated(math.lcm(len(cell), len(self.gauged.cores)))
        return [(c / len(cell), product) for c, product in products_of(operator, cell)]

    def mean(self, product: Product) -> float | complex:
        """Return that of a plain product."""
        (cores, lefts, rights), first, last = (
            self.points,
            min(product, default=0),
            max(product, default=0),
        )
        blocks = [lefts[first % len(cores)]]
        for site in range(first, last + 1):
            core = cores[site % len(cores)]
            kets, bra = [core], core.conj()
            if site in product:
                kets = [
                    multiply(m, core, 0) for m in operator_parts(product[site], spaces(core)[0])
                ]
            blocks = added_up(transfer.transfer(x, bra, ket) for x in blocks for ket in kets)
        return sum((transfer.closed(x, rights[(last + 1) % len(cores)]) for x in blocks), 0.0)

    def window(self, sites: Iterable[Any]) -> TreeState:
        """Return a finite chain that has some `sites`, and all that lies beyond as two more."""
        numbers, y = [*map(Line(self.tree).site, sites)] or [0], self.dense.exact
        inside, period = self.tree.window(first := min(numbers), max(numbers) + 1), len(y.cores)
        require_memory([3 * len(inside), *y.cores[0].shape], complex, "the chain between the sites")
        cores = [y.cores[site % period] for site in inside.names]
        ends = np.diag(y.weights[first % period - 1, first % period]), np.eye(cores[-1].shape[2])
        dims = {"left": len(ends[0]), **inside.dims, "right": len(ends[1])}
        tree, (parities, order) = Tree([*dims], range(-1, len(dims) - 1), dims), inside.kinds
        known = {k + 1: parity for k, parity in parities.items()}
        known |= {0: (0,) * dims["left"], len(dims) - 1: (0,) * dims["right"]}
        data = TreeData(
            TreeState,
            tree.with_kinds(SiteKinds(known, order and tree.sites)),
            [ends[0], *cores, ends[1]],
        )
        data.canonical = Canonical(data.cores, 0)
        return data.tensor()

    def distance(self, first: Gauged, second: Gauged) -> float:
        """Return the most by which two states differ in a mean of norm 1 on two neighbours."""
        windows = [self.with_gauged(y).window([0, len(y.cores)]) for y in (first, second)]
        pairs = (
            [x.density_matrix(edge) for x in windows]
            for edge in self.tree.named_edges[: len(first.cores)]
        )
        return max(float(np.linalg.norm(one - other, "nuc")) for one, other in pairs)

    def after_gates(self, gates: list[Gate], rank: int | None, cutoff: float) -> tuple[Self, float]:
        """Return the state after the result of `read_gates`, and the error of `updated`."""
        x, error = super().after_gates([*map(self._like_cores, gates)], rank, cutoff)
        return x if all(gate.is_unitary for gate in gates) else x.with_gauged(x.exact), error

    def updated(
        self, y: Gauged, gates: Iterable[Gate], rank: Any, cutoff: float, executor: Executor | None
    ) -> tuple[Gauged, float]:
        """Return `y` after some gates (iTEBD), and the relative error in one cell."""
        layers, errors = in_layers(gates), []
        y = repeated(y, len(self.tree.sizes)) if layers else y
        # As a checkpoint has them, so that a resumed run rounds alike.
        cores, weights = [*map(contiguous, y.cores)], [*y.weights.values()]
        for layer in layers:
            pairs, calls = [], []
            for (left, *others), matrix, *_ in layer:
                if not others:
                    core = multiply(matrix, cores[left], 0)
                    cores[left] = core * (norm(cores[left]) / _nonzero(norm(core)))
                for right in others:
                    pair = cores[right], cores[left], (1, 2)
                    arguments = (
                        matrix.transpose(1, 0, 3, 2),
                        *pair,
                        rank,
                        max(cutoff, ROUNDING),
                        {1: weights[left]},
                    )
                    pairs.append((left, right))
                    calls.append(Call(apply_gate, arguments, gate_work(*pair)))
            for (left, right), halves in zip(pairs, results_of(calls, executor)):
                length = _nonzero(norm(halves.values))
                cores[left], cores[right] = halves.rest / length, halves.isometry
                weights[right] = halves.values / length
                errors.append(halves.error)
        return transfer.gauged(cores, weights), math.hypot(*errors)

    def _like_cores(self, gate: Gate) -> Gate:
        sites = [spaces(self.matrix_cores[node])[0] for node in gate.nodes]
        return gate._replace(matrix=as_gate(gate.matrix, sites))


def repeated(y: Gauged, length: int) -> Gauged:
    """Return the same state with so many cores."""
    count = length // len(y.cores)
    return transfer.gauged(y.cores * count, [*y.weights.values()] * count) if count > 1 else y


def _nonzero(length: float) -> float:
    if not length:
        raise ValueError("a gate has made the state zero, which an InfiniteMPS cannot be")
    return length


def _is_odd(cell: Cell, sites: Sequence[int], matrix: np.ndarray) -> bool:
    parities = cell.chain.kinds.parities if cell.chain.kinds.order else {}
    each = (parities.get(k % len(cell), [0] * cell.shape[k % len(cell)]) for k in sites)
    return changes(matrix, np.array([sum(state) % 2 for state in itertools.product(*each)]))


def _swapped(cell: Cell, sites: Sequence[int], matrix: np.ndarray) -> np.ndarray:
    shape = [cell.shape[site % len(cell)] for site in sites]
    return matrix.reshape(shape * 2).transpose(1, 0, 3, 2).reshape(matrix.shape)
