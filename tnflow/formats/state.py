"""States: tensors with one index on each site."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self, TypeVar

import networkx as nx
import numpy as np

from tnflow.formats import algebra, conversion, norms, padding
from tnflow.formats.base import DEFAULT_TOL, TreeTensor
from tnflow.formats.chain import Chain
from tnflow.formats.charges import Charges, as_charge, require_charges, site_legs
from tnflow.formats.inwards import as_number, overlap
from tnflow.formats.operator import TreeOperator
from tnflow.formats.terms import read_matrices
from tnflow.formats.tree import Tree
from tnflow.linalg import threads
from tnflow.linalg.charged import ChargedArray
from tnflow.linalg.checks import as_array, as_count, require_memory
from tnflow.linalg.cores import to_dense
from tnflow.linalg.scaling import ROUNDING, norm

# An imaginary part up to this fraction is taken for rounding error, if the operator is Hermitian.
_SPURIOUS_IMAGINARY = 1e-9
# A small matrix is Hermitian if it differs from its adjoint by no more than this fraction.
_ASYMMETRY = 10 * ROUNDING

State = TypeVar("State", bound="TreeState")


class TreeState(TreeTensor):
    """A tensor in the tree tensor network format.

    Supports ``x + y``, ``x - y``, ``2 * x``, ``x / 2``, the entrywise ``x * y`` and entries
    ``x[i, j, ...]``. Sums add ranks and products multiply them; nothing is rounded unasked.

    Parameters
    ----------
    network : Network
        A network without loops, with at most one open index on each tensor. A node that has one
        takes that index as its name.

    Examples
    --------
    >>> x = tn.TreeState.random(nx.star_graph(3), {1: 4, 2: 4, 3: 4}, rank=2)
    >>> x.to_dense().shape
    (4, 4, 4)
    """

    _legs = 1

    @classmethod
    def product(cls, graph: nx.Graph, vectors: Mapping[Hashable, Any]) -> Self:
        """Return the outer product of ``{node: vector}``; other nodes have no site."""
        if not isinstance(vectors, Mapping):
            raise TypeError("vectors must be a dictionary {node: vector} on a tree")
        arrays = _read_vectors(vectors)
        dims = {name: len(vector) for name, vector in arrays.items()}
        return cls._product(Tree.from_graph(graph, dims), arrays)

    @classmethod
    def random(
        cls,
        graph: nx.Graph,
        dims: Mapping[Hashable, int],
        rank: int,
        *,
        seed: int = 0,
        dtype: Any = float,
        charges: Charges | None = None,
        charge: Any = None,
    ) -> Self:
        """Return a state of norm 1 from Gaussian cores, with `rank` cut to what each bond holds.

        `dims` is ``{node: size}``. Its order is that of the dense axes, and other nodes have no
        site. With `charges` the state has the total `charge`, by default the one that most basis
        states have.
        """
        return random_state(cls, Tree.from_graph(graph, dims), rank, seed, dtype, charges, charge)

    @classmethod
    def from_dense(
        cls,
        graph: nx.Graph,
        array: Any,
        dims: Mapping[Hashable, int],
        *,
        rank: int | None = None,
        tol: float = DEFAULT_TOL,
    ) -> Self:
        """Compress `array`, whose axes are the sites in `dims`; `rank` and `tol` as in `round`."""
        return cls._from_dense(Tree.from_graph(graph, dims), array, "array", rank, tol)

    @classmethod
    def _product(cls, tree: Tree, vectors: Mapping[Any, np.ndarray]) -> Self:
        cores = (
            vectors.get(name, np.ones(1)).reshape(-1, *[1] * len(neighbours))
            for name, neighbours in zip(tree.names, tree.neighbours)
        )
        return cls._new(tree, cores)

    def __getitem__(self, indices: Any) -> Any:
        return self._entry(indices if isinstance(indices, tuple) else (indices,))

    def expect(self, op: TreeOperator | Mapping[Hashable, Any]) -> float | complex:
        """Return ``<x|op|x> / <x|x>``, as a float if `op` is Hermitian.

        Parameters
        ----------
        op : TreeOperator or dict
            An operator, or a product of matrices ``{site: matrix, ...}``. After one sweep over
            the state, which is remembered, a product costs only the nodes between its sites.
        """
        tree, (cores, _, _) = self._tree, self._data.canonical
        weight = norm(cores[0]) ** 2
        if weight == 0:
            raise ValueError("the state is zero, so it has no expectation values")
        if isinstance(op, Mapping):
            matrices = read_matrices(tree, op, "op")
            value = algebra.product_expectation(tree, cores, self._data.centres, matrices) / weight
            hermitian = all(norm(m - m.conj().T) <= _ASYMMETRY * norm(m) for m in matrices.values())
        elif isinstance(op, TreeOperator):
            tree.require_same(op._tree, "the state and the operator")
            try:
                operator = conversion.like(op._data, self._data, "op")
            except ValueError:  # it has no definite charge, but it has a value all the same
                operator, cores = op._data.dense, [*map(to_dense, cores)]
            layers = [core.conj() for core in cores], operator.matrix_cores, cores
            value = as_number(overlap(tree, layers, ("o", "oi", "i"))) / weight
            hermitian = isinstance(value, float) or (
                norms.is_hermitian(op._data)
                and abs(value.imag) <= _SPURIOUS_IMAGINARY * max(norms.size(op._data), abs(value))
            )
        else:
            raise TypeError(f"op must be an operator or {{site: matrix}}, not {type(op).__name__}")
        return value.real if hermitian else value


class MPS(Chain, TreeState):
    """A matrix product state, or tensor train: a `TreeState` on the path 0, 1, ..., d - 1.

    Parameters
    ----------
    cores : list of array_like, or Network
        Cores with the axes ``(left, site, right)``. They are copied. The end bonds have size 1
        and may be left out. A network must be a path with the sites 0, 1, ... in order.
    """

    @classmethod
    def product(cls, vectors: Iterable[Any]) -> Self:  # type: ignore[override]
        """Return the outer product of one vector for each site."""
        if isinstance(vectors, Mapping) or not isinstance(vectors, Iterable):
            raise TypeError("vectors must be a list with one vector for each site")
        arrays = _read_vectors(dict(enumerate(vectors)))
        return cls._product(Tree.chain(map(len, arrays.values())), arrays)

    @classmethod
    def random(  # type: ignore[override]
        cls,
        dims: Iterable[int],
        rank: int,
        *,
        seed: int = 0,
        dtype: Any = float,
        charges: Charges | None = None,
        charge: Any = None,
    ) -> Self:
        """Return a state of norm 1 from Gaussian cores, with `rank` cut to what each bond holds.

        With `charges` it has the total `charge`, by default the one that most basis states have.
        """
        return random_state(cls, Tree.chain(dims), rank, seed, dtype, charges, charge)

    @classmethod
    def from_dense(  # type: ignore[override]
        cls, array: Any, *, rank: int | None = None, tol: float = DEFAULT_TOL
    ) -> Self:
        """Compress `array`, with one axis for each site, by TT-SVD; see `round` for the limits."""
        array = as_array(array, "array")
        return cls._from_dense(Tree.chain(array.shape), array, "array", rank, tol)


@threads.managed()
def random_state(
    kind: type[State],
    tree: Tree,
    rank: int,
    seed: int,
    dtype: Any,
    charges: Charges | None = None,
    charge: Any = None,
) -> State:
    """Return a state of norm 1 from Gaussian cores."""
    letter = np.dtype(dtype).kind
    if letter not in "fc":
        raise TypeError(f"dtype must be float or complex, not {dtype!r}")
    random, rank = np.random.default_rng(seed), as_count(rank, "rank")

    def drawn(shape: tuple[int, ...]) -> np.ndarray:
        core = random.standard_normal(shape)
        return core + 1j * random.standard_normal(shape) if letter == "c" else core

    cores: list[Any]
    if charges is not None:
        blocks = _blocks_in_sector(tree, rank, require_charges(charges, tree), charge, random)
        cores = [core.with_data(drawn(core.data.shape)) for core in blocks]
    elif charge is not None:
        raise ValueError("charge needs charges= as well, which tells what the basis states have")
    else:
        ranks, cores = tree.capacities(tree.sizes, rank), []
        for node, neighbours in enumerate(tree.neighbours):
            shape = (tree.sizes[node], *(ranks[max(node, other)] for other in neighbours))
            require_memory(shape, dtype, f"the core of node {tree.names[node]!r}")
            cores.append(drawn(shape))
    root, *others = kind._new(tree, cores, charges)._data.canonical.cores
    return kind._new(tree, [root / norm(root), *others], charges)


def _blocks_in_sector(
    tree: Tree, rank: int, charges: Charges, charge: Any, random: np.random.Generator
) -> list[ChargedArray]:
    """Return zero cores with bonds of `rank` and this total charge."""
    total = None if charge is None else as_charge(charges, charge)
    cores = padding.product_in_sector(tree, site_legs(charges, tree), total, random)
    if cores is None:
        raise ValueError(f"no basis state has the total charge {charge!r}")
    return [
        ChargedArray.zeros(legs, core.total, float)
        for legs, core in zip(padding.padded_legs(tree, cores, rank), cores)
    ]


def _read_vectors(vectors: Mapping[Any, Any]) -> dict[Hashable, np.ndarray]:
    arrays = {}
    for name, vector in vectors.items():
        array = as_array(vector, f"the vector of site {name!r}")
        if array.size not in array.shape:  # a row or a column will do, as SciPy's are matrices
            raise ValueError(
                f"the vector of site {name!r} has shape {array.shape}, not one axis like [1, 0]"
            )
        arrays[name] = array.reshape(-1)
    return arrays
