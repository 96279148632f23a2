"""Build the cores of an operator from a sum of products.

At each edge, every term falls into a part inside the subtree and a part outside. These parts form
a bipartite graph with one edge for each term, and a minimum vertex cover of it gives the channels
of the bond (Ren, Li, Jiang and Shuai, J. Chem. Phys. 153, 084118). Numbers are only added and
multiplied, never compared with a threshold, so no weak term can be lost.
"""

import bisect
import cmath
import collections
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from tnflow.arrays.patterns import LARGE_SITE, Pattern, as_sparse, places_of
from tnflow.runtime.checks import as_scalar, require_memory
from tnflow.tensors.build.factors import Factor, read_factor
from tnflow.tensors.build.fermions import Statistics
from tnflow.tensors.tree import Tree

Term = tuple[complex, Mapping[Any, Any] | Sequence[tuple[Hashable, Any]]]

# A monomial is a sorted tuple of factors (-node, axis, value), so the deepest node comes first.
# On axis 0 the value numbers a matrix; on another axis it is the channel of a finished subtree.
# A missing factor is the identity, which is matrix 0 and channel 0.
_Monomial = tuple[tuple[int, int, int], ...]
_Sum = dict[_Monomial, complex]


class TermReader:
    """Checks a user's terms, and each matrix only once, however many of them hold that object.

    Only a list is trusted so: a generator may refill one array for each term.
    """

    def __init__(self, tree: Tree, terms: Iterable[Term]) -> None:
        if not isinstance(terms, Iterable):
            raise TypeError("terms must be a list of pairs (coefficient, {site: matrix, ...})")
        self._tree, self._terms, self._is_list = tree, terms, isinstance(terms, list | tuple)
        self._read: dict[tuple[Hashable, int], tuple[Factor, Any]] = {}
        self._numbers: dict[int, Any] = {}

    def __iter__(self) -> Iterator[tuple[complex, list[tuple[int, Any]]]]:
        """Yield each coefficient with its pairs of a node and a matrix, in the order written."""
        return ((weight, [f[:2] for f in factors]) for weight, factors in self.with_marks())

    def with_marks(self) -> Iterator[tuple[complex, list[Factor]]]:
        """Yield the same, with all that the matrices know."""
        for position, term in enumerate(self._terms):
            what = f"term {position}"
            coefficient, pairs = _read_term(term, what)
            yield coefficient, [self._factor(site, matrix, what) for site, matrix in pairs]

    def _factor(self, name: Hashable, matrix: Any, what: str) -> Factor:
        if known := self._read.get((name, id(matrix))):
            return known[0]
        factor = read_factor(self._tree, name, matrix, what)
        if self._is_list:
            self._read[name, id(matrix)] = factor, matrix  # alive, they keep their ids
            self._numbers[id(factor.matrix)] = None
        return factor

    def number(self, array: Any, register: Callable[[Any], Any]) -> Any:
        """Return ``register(array)``, which is remembered if the array is one that recurs."""
        if id(array) not in self._numbers:
            return register(array)
        if self._numbers[id(array)] is None:
            self._numbers[id(array)] = register(array)
        return self._numbers[id(array)]


def _read_term(term: Any, what: str) -> tuple[complex, Iterable[tuple[Hashable, Any]]]:
    """Return the coefficient of a term, and its pairs of a site and a matrix."""
    if not isinstance(term, tuple | list) or len(term) != 2 or not _are_factors(term[1]):
        raise TypeError(
            f"{what} must be a pair (coefficient, {{site: matrix, ...}}), "
            "or (coefficient, [(site, matrix), ...])"
        )
    pairs = term[1].items() if isinstance(term[1], Mapping) else term[1]
    return as_scalar(term[0], f"the coefficient of {what}"), pairs


def _are_factors(factors: Any) -> bool:
    return isinstance(factors, Mapping) or (
        isinstance(factors, list | tuple)
        and all(
            isinstance(f, list | tuple) and len(f) == 2 and isinstance(f[0], Hashable)
            for f in factors
        )
    )


class _SiteMatrices:
    """The distinct matrices on one site, sparse if it is large; multiples of one count once."""

    def __init__(self, size: int) -> None:
        self._size, self._is_large = size, size >= LARGE_SITE
        self._matrices: list[Any] = []
        self._known: dict[bytes, tuple[int, complex]] = {}
        self.register(scipy.sparse.identity(size) if self._is_large else np.eye(size))

    def register(self, matrix: Any) -> tuple[int, complex]:
        """Return (number, factor) such that `matrix` is `factor` times the one of that number."""
        entries, key = matrix, b""
        if self._is_large:
            matrix = as_sparse(matrix, "a product of matrices")
            entries, key = matrix.data, places_of(matrix).tobytes()
        pivot = entries.flat[np.abs(entries).argmax()].item() if entries.size else 0
        if pivot == 0:
            return 0, 0.0
        key += (entries / pivot + 0j).tobytes()  # adding zero turns -0.0 into 0.0
        number, first_pivot = self._known.setdefault(key, (len(self._matrices), pivot))
        if number == len(self._matrices):
            self._matrices.append(matrix)
        return number, 1.0 if pivot == first_pivot else pivot / first_pivot

    def flattened(self) -> tuple[list[np.ndarray], Pattern | None]:
        """Return the entries of each matrix, and the pattern on which they lie, if any."""
        if not self._is_large:
            return [matrix.ravel() for matrix in self._matrices], None
        pattern = Pattern.of(self._size, self._matrices)
        return [*map(pattern.values, self._matrices)], pattern


def cores_from_terms(
    tree: Tree, terms: Iterable[Term], parity: Any = None
) -> tuple[Tree, list[tuple[np.ndarray, Pattern | None]]]:
    """Return the tree and the cores of a sum of products, each with the pattern of a large site."""
    distinct = [_SiteMatrices(size) for size in tree.sizes]
    tree, waiting, dtype = _read_terms(tree, terms, distinct, parity)
    unfinished = sum(map(len, waiting))
    channels: dict[int, list[_Sum]] = {}
    for node in range(len(tree) - 1, -1, -1):
        products, waiting[node] = waiting[node], {}
        unfinished -= len(products)
        by_inside = _split(products, node)
        channels[node], remainders = _choose_channels(by_inside, with_identity=unfinished > 0)
        if node == 0:
            break
        parent = tree.parents[node]
        axis = 1 + tree.children[parent].index(node)
        for channel, outside, coefficient in remainders:
            factor = (-parent, axis, channel)
            at = bisect.bisect(outside, factor)
            product = (*outside[:at], factor, *outside[at:])
            waiting[-product[0][0]][product] = coefficient
        unfinished += len(remainders)
    matrices, patterns = zip(*(site.flattened() for site in distinct))
    shapes = [
        (len(on_site[0]), *(len(channels[other]) for other in (node, *tree.children[node])))
        for node, on_site in enumerate(matrices)
    ]
    widest = max(map(len, channels.values()))
    require_memory([sum(map(math.prod, shapes))], dtype, f"the operator, of rank {widest},")
    root, *others = (
        _assemble(channels[node], matrices[node], shape, dtype) for node, shape in enumerate(shapes)
    )
    return tree, list(zip([root[:, 0], *others], patterns))


def _read_terms(
    tree: Tree, terms: Iterable[Term], distinct: list[_SiteMatrices], parity: Any
) -> tuple[Tree, list[_Sum], type]:
    """Sum equal terms, and file each under the deepest node on which it acts.

    The tree that is returned knows the kinds of sites that the terms show.
    """
    total: _Sum = collections.defaultdict(float)
    dtype: type = float
    reader = TermReader(tree, terms)
    read = list(reader.with_marks())  # a later term may show the kind of a site within a string
    statistics = Statistics(tree, parity, [factor for _, written in read for factor in written])
    for position, (weight, written) in enumerate(read):
        if isinstance(weight, complex) or any(f.matrix.dtype == complex for f in written):
            dtype = complex
        for matrices in statistics.kronecker_products(written, f"term {position}"):
            coefficient, factors = weight, []
            for node, matrix in matrices.items():
                number, factor = reader.number(matrix, distinct[node].register)
                coefficient *= factor
                factors += [(-node, 0, number)] if number else []
            product = tuple(sorted(factors))
            total[product] += coefficient
            if not cmath.isfinite(total[product]):
                raise ValueError(
                    f"term {position} is too large for floats; scale the operator down"
                )
    waiting: list[_Sum] = [{} for _ in distinct]
    for product, coefficient in total.items():
        if coefficient:
            waiting[-product[0][0] if product else 0][product] = coefficient
    return statistics.tree, waiting, dtype


def _split(products: _Sum, node: int) -> dict[_Monomial, _Sum]:
    """Return ``{inside: {outside: coefficient}}`` for products whose deepest node is `node`."""
    by_inside: dict[_Monomial, _Sum] = collections.defaultdict(dict)
    boundary = (1 - node,)
    for product, coefficient in products.items():
        at = bisect.bisect(product, boundary)
        by_inside[product[:at]][product[at:]] = coefficient
    return by_inside


def _choose_channels(
    by_inside: dict[_Monomial, _Sum], with_identity: bool
) -> tuple[list[_Sum], list[tuple[int, _Monomial, complex]]]:
    """Return what each channel sums inside, and the terms (channel, outside, coefficient) left."""
    covered = _covered_insides(by_inside)
    channels: list[_Sum] = [{(): 1.0}] if with_identity else []
    remainders = []
    by_outside: dict[_Monomial, _Sum] = collections.defaultdict(dict)
    for inside, outsides in by_inside.items():
        if inside in covered:
            remainders += [(len(channels), out, value) for out, value in outsides.items() if out]
            channels.append({inside: 1.0})
        for outside, coefficient in outsides.items():
            if inside not in covered or not outside:
                by_outside[outside][inside] = coefficient
    for outside, insides in by_outside.items():
        remainders.append((len(channels), outside, 1.0))
        channels.append(insides)
    return channels or [{}], remainders


def _covered_insides(by_inside: dict[_Monomial, _Sum]) -> set[_Monomial]:
    """Return the inside parts in a minimum vertex cover, by Koenig's theorem.

    Terms that are complete take no part: they always share one channel.
    """
    columns: dict[_Monomial, int] = {}
    rows = [
        [columns.setdefault(outside, len(columns)) for outside in outsides if outside]
        for outsides in by_inside.values()
    ]
    if not columns:
        return set()
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    ends = np.array([column for row in rows for column in row], np.int32)
    graph = scipy.sparse.csr_matrix(
        (np.ones(len(ends), bool), ends, starts), (len(rows), len(columns))
    )
    partners = maximum_bipartite_matching(graph, perm_type="row").tolist()
    reached = set(range(len(rows))) - set(partners)
    frontier = list(reached)
    while frontier:
        found = {partners[column] for column in rows[frontier.pop()]} - reached
        reached |= found
        frontier += found
    return {inside for row, inside in enumerate(by_inside) if row not in reached}


def _assemble(
    channels: list[_Sum], matrices: list[np.ndarray], shape: tuple[int, ...], dtype: type
) -> np.ndarray:
    """Return the core with the axes (site, channel, *children)."""
    core: np.ndarray = np.zeros(shape, dtype)
    by_channels = np.moveaxis(core, 0, -1)
    for channel, insides in enumerate(channels):
        for inside, coefficient in insides.items():
            values = [0] * (len(shape) - 1)
            for _, axis, value in inside:
                values[axis] = value
            by_channels[(channel, *values[1:])] += coefficient * matrices[values[0]]
    return core
