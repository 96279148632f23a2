"""The master equation of an open quantum system."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from tnflow.equations.flows import Flow
from tnflow.equations.kinds import Equation, Expectation, named_operators, read_operators
from tnflow.equations.linear_flow import LinearFlow
from tnflow.runtime.checks import as_positive, as_scalar
from tnflow.tensors import norms, superoperators
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.build.terms import read_matrices
from tnflow.tensors.data import TreeData
from tnflow.tensors.gauge import Canonical
from tnflow.tensors.measure.methods import mean
from tnflow.tensors.operator import TreeOperator, operator_from_terms
from tnflow.tensors.state import TreeState
from tnflow.tensors.superoperators import between, from_left, from_right, operator_core, state_core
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
        Each L is the Kronecker product of its matrices. It may also be an operator, as it must be
        for a sum, or for a fermion with its signs. A rate may be a function of t. If the start
        changes the parity of fermions, as ``cdag @ rho`` does, multiply each L that changes it too
        by the total parity (-1)^N: that gives ``L rho L^H`` the minus sign which it then needs.
    """

    def __init__(self, h: Any, jumps: Iterable[tuple[Any, Any]]) -> None:
        hamiltonian = read_operators(h, "h")
        self._tree = data_of(hamiltonian[0][0]).tree
        terms: list[Any] = []
        for term, f in hamiltonian:
            sides = -1j * from_left(term), 1j * from_right(term)
            terms += sides if f is None else zip(sides, (f, functools.partial(_conjugate, f)))
        self._operators = read_operators([*terms, *_dissipators(self._tree, jumps)], "h")

    def __repr__(self) -> str:
        return f"Lindblad(sites={len(self._tree.sites)})"

    def _unknown(self, y0: TreeTensor) -> TreeTensor:
        data_of(y0).tree.require_same(self._tree, "y0 and the operator h")
        return superoperators.projector(y0) if isinstance(y0, TreeState) else y0

    def _flow(self, y0: TreeData) -> Flow:
        return LinearFlow(superoperators.as_state(y0), 1.0, self._operators, None)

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

    def _expectation(self, y0: TreeData) -> Expectation | None:
        # The start tells whether the solution is Hermitian, however coarse the run.
        return lambda rho, a: mean(data_of(rho), a, norms.is_hermitian(y0))


def _dissipators(tree: Tree, jumps: Any) -> list[Any]:
    """Return the terms of the jumps as `Linear` takes them. Constant products share an operator."""
    if isinstance(jumps, Mapping) or not isinstance(jumps, Iterable):
        raise TypeError("jumps must be a list of pairs (rate, {site: matrix, ...})")
    squared, constant, others = superoperators.squared(tree), [], []
    for position, item in enumerate(jumps):
        what = f"jump {position}"
        is_pair = isinstance(item, tuple | list) and len(item) == 2
        if not is_pair or not isinstance(item[1], Mapping | TreeOperator):
            raise TypeError(f"{what} must be a pair (rate, {{site: matrix, ...}} or operator)")
        rate, jump = item
        if callable(rate):
            rate = functools.partial(_real_rate, rate, what)
        else:
            rate = as_positive(rate, f"the rate of {what}", or_zero=True)
        if isinstance(jump, TreeOperator):
            tree.require_same(data_of(jump).tree, f"h and {what}")
            decay = -0.5 * (jump.H @ jump)
            gain = from_left(jump) @ from_right(jump)
            others.append((gain + from_left(decay) + from_right(decay), rate))
            continue
        factors = {tree.names[node]: m for node, m in read_matrices(tree, jump, what).items()}
        decays = {site: matrix.conj().T @ matrix for site, matrix in factors.items()}
        terms = [
            (1, between(factors, factors)),
            (-0.5, between(decays, {})),
            (-0.5, between({}, decays)),
        ]
        if callable(rate):
            others.append((operator_from_terms(squared, terms), rate))
        else:
            constant += [(rate * weight, product) for weight, product in terms]
    return [operator_from_terms(squared, constant), *others] if constant else others


def _real_rate(f: Callable[[float], float], what: str, t: float) -> float:
    """Return a rate, which may be negative at times, as in equations with memory."""
    rate = as_scalar(f(t), f"the rate of {what} at t = {t:g}")
    if rate.imag:
        raise TypeError(f"the rate of {what} is {rate} at t = {t:g}; it must be real")
    return rate.real


def _conjugate(f: Callable[[float], complex], t: float) -> complex:
    return as_scalar(f(t), f"the value of a coefficient at t = {t:g}").conjugate()
