"""The master equation of an open quantum system."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from tnflow.equations.flows import Flow
from tnflow.equations.jumps import Jump, dissipators, graded, read_jumps
from tnflow.equations.kinds import Equation, Expectation, named_operators, read_operators
from tnflow.equations.linear_flow import LinearFlow, Operators
from tnflow.runtime.checks import as_scalar
from tnflow.tensors.arithmetic import superoperators
from tnflow.tensors.arithmetic.superoperators import (
    from_left,
    from_right,
    operator_core,
    state_core,
)
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure import norms
from tnflow.tensors.operator import TreeOperator
from tnflow.tensors.state import TreeState
from tnflow.tensors.tree import Tree


class Lindblad(Equation):
    """The equation ``rho' = -i [h(t), rho] + sum of rate * (L rho L^H - {L^H L, rho} / 2)``.

    The start is a pure state or an operator, and the solution an operator. Charges of the start are
    kept; each jump must then change them by a definite amount. In ``observe``, an operator or a
    product A gives ``tr(rho A) / tr(rho)``. A step costs as much as one of `Linear` on sites of
    size n^2. Errors are relative to the Frobenius norm, and neither the trace nor positivity is
    kept beyond that accuracy.

    Parameters
    ----------
    h : operator or list
        The Hamiltonian, or ``[h0, (h1, f1), ...]`` for ``h0 + f1(t) * h1 + ...``. If it is not
        Hermitian, its term is ``-i (h rho - rho h^H)``.
    jumps : list of (rate, {site: matrix, ...})
        Each L is the product of its matrices, with the strings of fermions. It may also be an
        operator, as it must be for a sum. A rate may be a function of t. If L is odd in the
        fermions, ``L rho L^H`` takes a minus sign for the odd part of rho, such as ``cdag @ rho``.
    """

    def __init__(self, h: Any, jumps: Iterable[tuple[Any, Any]]) -> None:
        hamiltonian = read_operators(h, "h")
        tree = functools.reduce(Tree.informed_by, (data_of(term).tree for term, _ in hamiltonian))
        self._coherent: list[Any] = []
        for term, f in hamiltonian:
            sides = -1j * from_left(term), 1j * from_right(term)
            self._coherent += (
                sides if f is None else zip(sides, (f, functools.partial(_conjugate, f)))
            )
        self._tree, self._jumps = read_jumps(tree, jumps)
        self._operators = self._generator(self._jumps)

    def __repr__(self) -> str:
        return f"Lindblad(sites={len(self._tree.sites)})"

    def _unknown(self, y0: TreeTensor) -> TreeTensor:
        data_of(y0).tree.require_same(self._tree, "y0 and the operator h")
        rho = data_of(superoperators.projector(y0) if isinstance(y0, TreeState) else y0)
        is_hermitian = (
            isinstance(y0, TreeState) or rho.counts_as_hermitian or norms.is_hermitian(rho)
        )
        inside = _HermitianStart if is_hermitian else TreeData
        tree = rho.tree.informed_by(self._tree)
        return inside(rho.kind, tree, rho.stored, rho.charges, rho.patterns).tensor()

    def _flow(self, y0: TreeData) -> Flow:
        jumps = graded(self._jumps, y0)
        operators = self._operators if jumps is self._jumps else self._generator(jumps)
        return LinearFlow(superoperators.as_state(y0), 1.0, operators, None)

    def _generator(self, jumps: Sequence[Jump]) -> Operators:
        return read_operators([*self._coherent, *dissipators(self._tree, jumps)], "h")

    def _to_flow(self, state: Canonical, y0: TreeData) -> Canonical:
        # With charges, the blocks of an operator lie in another order than those of a state.
        return (
            state if y0.charges is None else state._replace(cores=[*map(state_core, state.cores)])
        )

    def _from_flow(self, state: Canonical, y0: TreeData) -> Canonical:
        if y0.charges is None:
            return state
        return state._replace(cores=[*map(operator_core, state.cores, y0.cores)])

    def _parts(self) -> dict[str, Any]:
        return named_operators(self._operators)

    @property
    def _generators(self) -> Operators:
        return self._operators

    def _expectation(self, y0: TreeData) -> Expectation | None:
        return TreeOperator.expect


class _HermitianStart(TreeData):
    """The start of a run whose states are Hermitian but for its errors, however coarse it is."""

    counts_as_hermitian = True

    def from_canonical(self, state: Canonical) -> Any:
        """Return a state of the run."""
        return data_of(super().from_canonical(state)).as_hermitian().tensor()


def _conjugate(f: Callable[[float], complex], t: float) -> complex:
    return as_scalar(f(t), f"the value of a coefficient at t = {t:g}").conjugate()
