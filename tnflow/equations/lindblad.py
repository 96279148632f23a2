"""The master equation of an open quantum system, and its adjoint."""

import copy
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from tnflow.equations.drives import value_at
from tnflow.equations.flows import Flow, Span
from tnflow.equations.jumps import Jump, dissipators, graded, read_jumps
from tnflow.equations.kicks import read_kicks
from tnflow.equations.kinds import Equation, Expectation, Schrodinger
from tnflow.equations.linear_flow import LinearFlow, Operators
from tnflow.equations.operators import named_operators, read_operators
from tnflow.equations.summing_flow import SummingFlow
from tnflow.tensors.arithmetic import superoperators
from tnflow.tensors.arithmetic.superoperators import from_left, from_right
from tnflow.tensors.arithmetic.vectorised import operator_core, state_core
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure import norms
from tnflow.tensors.measure.methods import is_hermitian
from tnflow.tensors.operator import TreeOperator, identity_like, require_operator
from tnflow.tensors.state import TreeState
from tnflow.tensors.tree import Tree


class Lindblad(Equation):
    """The equation ``rho' = -i [h(t), rho] + sum of rate * (L rho L^H - {L^H L, rho} / 2)``.

    The start is a pure state or an operator, and the solution an operator. Charges of the start are
    kept; each jump must then change them by a definite amount. In ``observe``, an operator or a
    product A gives ``tr(rho A) / tr(rho)``. A step costs as much as one of `Linear` on sites of
    size n^2. The trace of a density operator is conserved at any rank. Other errors, such as
    negative eigenvalues, are relative to the Frobenius norm.

    Parameters
    ----------
    h : operator or list
        The Hamiltonian, or ``[h0, (h1, f1), ...]`` for ``h0 + f1(t) * h1 + ...``. If it is not
        Hermitian, its term is ``-i (h rho - rho h^H)``.
    jumps : list of (rate, {site: matrix, ...})
        Each L is the product of its matrices, with the strings of fermions. It may also be an
        operator, as it must be for a sum. A rate may be a function of t. If L is odd in the
        fermions, ``L rho L^H`` takes a minus sign for the odd part of rho, such as ``cdag @ rho``.
    kicks : list of (t, gates)
        Gates and channels, as for `Schrodinger`.
    """

    def __init__(
        self, h: Any, jumps: Iterable[tuple[Any, Any]], kicks: Iterable[tuple[float, Any]] = ()
    ) -> None:
        self._hamiltonian = hamiltonian = read_operators(h, "h")
        self._kicks = read_kicks(kicks)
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
        return f"{type(self).__name__}(sites={len(self._tree.sites)})"

    def _unknown(self, y0: TreeTensor) -> TreeTensor:
        data_of(y0).tree.require_same(self._tree, "y0 and the operator h")
        rho = data_of(superoperators.projector(y0) if isinstance(y0, TreeState) else y0)
        is_real = isinstance(y0, TreeState) or rho.counts_as_hermitian or norms.is_hermitian(rho)
        inside = _HermitianStart if is_real else TreeData
        tree = rho.tree.informed_by(self._tree)
        return inside(rho.kind, tree, rho.stored, rho.charges, rho.patterns).tensor()

    def _flat(self) -> TreeTensor:
        return identity_like(self._hamiltonian[0][0])

    def _flow(self, y0: TreeData) -> Flow:
        jumps = graded(self._jumps, y0)
        operators = self._operators if jumps is self._jumps else self._generator(jumps)
        if jumps:
            return self._bound(superoperators.as_state(y0), 1.0, operators)
        # In this form the flow sees whether it is unitary.
        return self._bound(superoperators.as_state(y0), -1j, [(1j * a, f) for a, f in operators])

    def _bound(self, y0: TreeData, factor: complex, operators: Operators) -> Flow:
        identities = [np.eye(size).ravel() for size in self._tree.sizes]
        return SummingFlow(y0, factor, operators, identities)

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


class Heisenberg(Lindblad):
    """The equation ``A' = i [h, A] + sum of rate * (L^H A L - {L^H L, A} / 2)`` for an observable.

    The mean of A(t) in a state is that of A in the state that `Lindblad` makes of it. In
    ``observe``, a state or a density operator gives that mean.

    For this, drives have to act on A in the reverse order of time. So with any, each output time
    takes a run of its own from the start, and a solution cannot be continued.

    Parameters
    ----------
    h, jumps
        As for `Lindblad`.
    """

    _observes_states = True

    def __init__(self, h: Any, jumps: Iterable[tuple[Any, Any]] = ()) -> None:
        self._mirror = 0.0, 0.0
        super().__init__(h, jumps)
        self._looks_back = any(f for _, f in self._operators)

    def _over(self, begin: float, end: float) -> Equation:
        if not self._looks_back:
            return self
        equation = copy.copy(self)
        equation._mirror = begin, end
        equation._operators = equation._generator(self._jumps)
        return equation

    def _unknown(self, y0: TreeTensor) -> TreeTensor:
        return super()._unknown(require_operator(y0, "y0, the observable,"))

    def _bound(self, y0: TreeData, factor: complex, operators: Operators) -> Flow:
        return LinearFlow(y0, factor, operators, None)

    def _generator(self, jumps: Sequence[Jump]) -> Operators:
        return [
            (a.H, f and functools.partial(_mirrored, f, self._mirror))
            for a, f in super()._generator(jumps)
        ]

    def _expectation(self, y0: TreeData) -> Expectation | None:
        return _mean_in


def for_operators(equation: Equation) -> Equation:
    """Return a Schrodinger equation as one for density operators, and any other as it is."""
    if not isinstance(equation, Schrodinger):
        return equation
    lindblad = Lindblad([(a, f or 1) for a, f in equation._operators], [])
    lindblad._kicks = equation._kicks
    return lindblad


def parts_of_system(equation: Lindblad) -> tuple[Tree, Operators, float]:
    """Return the tree, the Hamiltonian, and about the highest rate of the kicks and jumps."""
    gaps = np.diff(sorted(equation._kicks))
    rates = (jump.rate for jump in equation._jumps if not callable(jump.rate))
    pulses = math.pi / np.median(gaps) if gaps.size else 0.0
    return equation._tree, equation._hamiltonian, float(pulses + max(rates, default=0.0))


def with_kicks(equation: Lindblad, kicks: Any) -> Lindblad:
    """Return a copy with further kicks."""
    equation, more = copy.copy(equation), read_kicks(kicks)
    equation._kicks = equation._kicks | {
        t: equation._kicks.get(t, []) + it for t, it in more.items()
    }
    return equation


def has_jumps(equation: Equation) -> bool:
    """Tell whether an equation is that of an open system."""
    return isinstance(equation, Lindblad) and (
        type(equation) is not Lindblad or bool(equation._jumps)
    )


def _mean_in(a: TreeOperator, state: Any) -> complex:
    mean = state.without_charges().expect(a.without_charges())
    return mean.real if data_of(a).counts_as_hermitian and is_hermitian(data_of(state)) else mean


def _mirrored(f: Callable[[float], complex], span: Span, t: float) -> complex:
    return _conjugate(f, min(max(span[1] - (t - span[0]), min(span)), max(span)))


class _HermitianStart(TreeData):
    """The start of a run whose states are Hermitian but for its errors, however coarse it is."""

    counts_as_hermitian = True

    def from_canonical(self, state: Canonical) -> Any:
        """Return a state of the run."""
        return data_of(super().from_canonical(state)).as_hermitian().tensor()


def _conjugate(f: Callable[[float], complex], t: float) -> complex:
    return value_at(f, t).conjugate()
