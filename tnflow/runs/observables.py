"""What is measured at the output times."""

import contextlib
import copy
import math
import numbers
import secrets
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from tnflow.equations.kinds import Expectation, InitialValueProblem
from tnflow.equations.terms import reads_time
from tnflow.runtime import randomness
from tnflow.runtime.checks import is_foreign_matrix, is_function
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.build.factors import wherever_it_fits
from tnflow.tensors.build.fermion_matrix import mark_of, marked
from tnflow.tensors.build.fermions import PASS_OPERATOR, Product, Statistics, as_products
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure.entropies import OnEdges
from tnflow.tensors.measure.methods import Measurable, Products
from tnflow.tensors.operator import TreeOperator, from_matrix, operator_from_terms
from tnflow.tensors.tree import Tree


class Unnormalised(NamedTuple):
    """An observer that also gets the logarithm of what ``normalize=True`` has divided out."""

    function: Callable[[float, Any, float], Any]

    def __call__(self, t: float, state: Any, log_factor: float = 0.0) -> Any:
        """Return the value of `function`."""
        return self.function(t, state, log_factor)


class Smooth(NamedTuple):
    """An observer that reads t, and yet may be left out at some times and interpolated."""

    function: Callable[[float, Any], Any]

    def __call__(self, t: float, state: Any) -> Any:
        """Return the value of `function`."""
        return self.function(t, state)


class Observables:
    """The checked form of ``observe``.

    Attributes
    ----------
    items : dict
        By name, the operators, Kronecker products, functions, and matrices for all sites.
    seed : int
        What the functions' calls of ``sample`` follow from, so that a checkpoint can repeat them.
    random : set
        The names of the functions that have made such calls.
    """

    def __init__(
        self, observe: Mapping[Hashable, Any] | None, problem: InitialValueProblem
    ) -> None:
        self._expect, self._has_charges = problem.expectation, problem.like.charges is not None
        if not isinstance(observe, Mapping | None):
            raise TypeError(
                "observe must be a dictionary {name: operator, matrix, {site: matrix} or function}"
            )
        self.items: dict[Hashable, Any] = {}
        self.seed, self.random = secrets.randbits(63), set[Hashable]()
        # Matrices are checked and converted once, not at every time.
        self._products: dict[Hashable, Products] = {}
        self._on_sites: dict[Hashable, list[Any]] = {}
        for name, given in (observe or {}).items():
            self._add(name, given, f"observe[{name!r}]", problem)

    def measure(self, t: float, state: Any, log_factor: float = 0.0) -> list[Any]:
        """Return one value for each name."""
        return [self.value(name, t, state, log_factor) for name in self.items]

    def value(self, name: Hashable, t: float, state: Any, log_factor: float = 0.0) -> Any:
        """Return the value for one name."""
        if name in self._on_sites:  # the state remembers the one sweep that these need
            return np.array([self._mean(state, one) for one in self._on_sites[name]])
        if not callable(item := self.items[name]):
            return self._mean(state, self._products.get(name, item))
        if not self._has_charges and state.charges is not None:  # as a series may have found
            state = state.without_charges()
        if isinstance(item, Unnormalised):
            return item(t, state, log_factor)
        with randomness.drawn_from([self.seed, *repr((name, float(t))).encode()]) as source:
            value = item(t, state)
        if source.n_children_spawned:
            self.random.add(name)
        return _kept(value)

    def may_skip_times(self) -> bool:
        """Tell whether no function can single out a time."""
        functions = filter(callable, self.items.values())
        return all(isinstance(f, Smooth) or not reads_time(f) for f in functions)

    def by_name(self, rows: Sequence[Sequence[Any]]) -> dict[Hashable, list[Any]]:
        """Turn the results of `measure` into one list for each name."""
        return {name: [row[at] for row in rows] for at, name in enumerate(self.items)}

    def _add(self, name: Hashable, given: Any, what: str, problem: InitialValueProblem) -> None:
        y0, is_quantum = problem.like, self._expect is Measurable.expect
        check = _checked_state if problem.observes_states else _checked
        self.items[name] = item = check(given, what, y0, self._expect)
        if type(item) is dict and is_quantum:
            self._products[name] = Products(as_products(y0.tree, item, what))
        elif is_matrix(item):
            self._on_sites[name] = _on_each_site(y0.tree, item, what, is_quantum)

    def _mean(self, state: Any, item: Any) -> Any:
        assert self._expect
        return item.mean(data_of(state)) if type(item) is Products else self._expect(state, item)


def as_column(values: list[Any]) -> np.ndarray:
    """Stack numbers or equal arrays; keep anything else, such as states, as objects."""
    if all(isinstance(v, numbers.Number | np.generic | np.ndarray | list | tuple) for v in values):
        with contextlib.suppress(ValueError):  # they are ragged
            stacked = np.array(values)
            if stacked.dtype.kind not in "US":  # one string would turn the numbers into text
                return stacked
    return np.fromiter(values, object, len(values))


def _checked(item: Any, what: str, y0: TreeData, expect: Expectation | None) -> Any:
    is_whole = getattr(item, "shape", None) == (math.prod(y0.tree.shape),) * 2
    if is_whole and (is_foreign_matrix(item) or scipy.sparse.issparse(item)):
        item = from_matrix(y0.tree, item, what)
    if is_function(item):
        return item
    if not isinstance(item, TreeOperator | Mapping) and not is_matrix(item):
        raise TypeError(
            f"{what} must be an operator, a matrix, {{site: matrix}} or a function(t, state), "
            f"not {type(item).__name__}"
        )
    if expect is None:
        raise TypeError(
            f"{what} must be a function(t, state), because the unknown is an operator: "
            "y.inner(a @ y) is tr(y^H a y), and a.H.inner(y) is tr(a y)"
        )
    if isinstance(item, TreeOperator):
        y0.tree.require_same(data_of(item).tree, f"y0 and {what}")
        return item.copy()
    if isinstance(item, Mapping):
        return _summed(y0.tree, as_products(y0.tree, item, what))
    return marked(wherever_it_fits(y0.tree, item, what)[0].matrix, *mark_of(item))


def _checked_state(item: Any, what: str, y0: TreeData, expect: Expectation | None) -> Any:
    if is_function(item):
        return item
    if not isinstance(item, TreeTensor):
        raise TypeError(
            f"{what} must be a state, a density operator or a function(t, operator), since the "
            f"unknown is the observable; not {type(item).__name__}"
        )
    y0.tree.require_same(data_of(item).tree, f"y0 and {what}")
    return item.copy()


def is_matrix(item: Any) -> bool:
    """Tell whether an entry of ``observe`` is one matrix for all sites."""
    is_array = isinstance(item, np.ndarray) or type(item) in (list, tuple)
    return is_array or scipy.sparse.issparse(item) or is_foreign_matrix(item)


def _on_each_site(tree: Tree, matrix: Any, what: str, is_quantum: bool) -> list[Any]:
    factors = wherever_it_fits(tree, matrix, what)
    if not is_quantum:
        return [{tree.names[factor.node]: factor.matrix} for factor in factors]
    statistics = Statistics(tree, None, factors, PASS_OPERATOR)
    return [Products(statistics.kronecker_products([factor], what)) for factor in factors]


def _summed(tree: Tree, products: Iterable[Product]) -> Any:
    """Return one Kronecker product as ``{site: matrix}``, and a sum of several as an operator."""
    terms = [(1.0, {tree.names[node]: m for node, m in product.items()}) for product in products]
    return terms[0][1] if len(terms) == 1 else operator_from_terms(tree, terms)


def _kept(value: Any) -> Any:
    """Return `value` safe from a function that reuses its buffer."""
    if isinstance(value, OnEdges):
        return np.array(value)
    if type(value) in (list, tuple):
        return type(value)(map(_kept, value))
    if type(value) is dict:
        return {key: _kept(item) for key, item in value.items()}
    return copy.copy(value) if isinstance(value, np.ndarray | list | dict | set) else value
