"""The operators of a job, on its tree."""

import heapq
import math
from collections.abc import Hashable, Iterator, Mapping

import networkx as nx
import numpy as np

from tnflow.interop.mctdh.budget import Budget
from tnflow.interop.mctdh.matrices import Terms
from tnflow.interop.mctdh.text import Line, refusing
from tnflow.runtime import memory
from tnflow.tensors.base import data_of
from tnflow.tensors.operator import TreeOperator
from tnflow.tensors.state import TreeState

# A product of an operator and a state is rounded to this, which drops only empty directions.
_EXACT = 1e-14
# Rounding holds copies of a core, and takes seconds for one of this share of a gigabyte.
_SHARE_OF_A_PRODUCT = 1 / 8
# If terms cancel to this fraction, as in a lowering operator on a ground state, only noise is left.
_CANCELLED = 1e-10
# The size of the terms is judged by so many of the largest.
_TERMS_JUDGED = 3


class Operators(Mapping[str, TreeOperator]):
    """The named operators. Each is assembled on first use, since files hold one for every mode."""

    def __init__(
        self,
        graph: nx.Graph,
        dims: dict[Hashable, int],
        named: dict[str, tuple[Terms, Line] | str],
        budget: Budget,
    ) -> None:
        self._graph, self._dims, self._budget = graph, dims, budget
        self._terms = {name: terms for name, terms in named.items() if not isinstance(terms, str)}
        self._refusals = {name: why for name, why in named.items() if isinstance(why, str)}
        self._assembled: dict[str, TreeOperator] = {}

    def __getitem__(self, name: str) -> TreeOperator:
        if name not in self._assembled:
            self._assembled[name] = self._built(*self._terms[name])
        return self._assembled[name]

    def __contains__(self, name: object) -> bool:
        return name in self._terms

    def __iter__(self) -> Iterator[str]:
        return iter(self._terms)

    def __len__(self) -> int:
        return len(self._terms)

    def __repr__(self) -> str:
        return f"<operators {list(self)}>"

    def assemble(self, terms: Terms, header: Line) -> TreeOperator:
        """Return a sum of products on the tree, and pay for its cores."""
        operator = self._built(terms, header)
        self._budget.spend(
            sum(core.nbytes for core in data_of(operator).stored), header.text, header
        )
        return operator

    def _built(self, terms: Terms, header: Line) -> TreeOperator:
        with refusing(header, header.text, "cannot be built"), memory.at_most(self._budget.left):
            return TreeOperator.from_terms(self._graph, terms, self._dims)

    def apply(self, name: str, state: TreeState, line: Line) -> TreeState:
        """Return the product of a named operator and a state."""
        name = self._find(name, line)
        self._budget.operator(list(self._dims.values()), name, line)
        self._budget.matrices(max(self._dims.values()), name, line, products=_TERMS_JUDGED)
        operator = self[name]
        room = int(self._budget.left * _SHARE_OF_A_PRODUCT)
        with refusing(line, name, "cannot be applied"), memory.at_most(room):
            product = (operator @ state).round(tol=_EXACT)
            noise = _CANCELLED * _size_of_terms(self._terms[name][0], state)
        if not max(noise, np.finfo(float).tiny) < product.norm() < math.inf:
            raise line.error(name, "leaves nothing of the start, or more than floats can hold")
        return product

    def on_one_mode(self, name: str, mode: str, line: Line) -> np.ndarray:
        """Return the matrix of a named operator that acts on `mode` alone."""
        size = self._dims[mode]
        matrix: np.ndarray = np.zeros((size, size))
        for coefficient, factors in self._terms[self._find(name, line)][0]:
            if factors.keys() - {mode}:
                raise line.error(name, f"must act on {mode} alone")
            with np.errstate(all="ignore"):
                matrix = matrix + coefficient * (factors[mode] if factors else np.eye(size))
        if not np.isfinite(matrix).all():
            raise line.error(name, "is too large for floats")
        return matrix

    def _find(self, name: str, line: Line) -> str:
        """Return the name as its section spells it, if that differs only in case."""
        if name not in self._terms and name not in self._refusals:
            alike = [n for n in (*self._terms, *self._refusals) if n.lower() == name.lower()]
            if len(alike) != 1:
                raise line.error(name, f"is not defined by a HAMILTONIAN-SECTION_{name[:40]}")
            name = alike[0]
        if name in self._refusals:
            raise ValueError(self._refusals[name])
        return name


def _size_of_terms(terms: Terms, state: TreeState) -> float:
    """Return about the largest norm that a single term gives `state`."""
    sizes = [0.0]
    for coefficient, factors in heapq.nlargest(_TERMS_JUDGED, terms, lambda term: abs(term[0])):
        squares = {mode: matrix.conj().T @ matrix for mode, matrix in factors.items()}
        sizes.append(abs(coefficient) * abs(state.expect(squares)) ** 0.5)
    return max(sizes) * state.norm()
