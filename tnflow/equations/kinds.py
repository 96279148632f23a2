"""The equations that can be integrated."""

import abc
import copy
import functools
from collections.abc import Callable, Iterable
from typing import Any

from tnflow.equations.cell_flow import weighted_flow
from tnflow.equations.curve_flow import CurveFlow
from tnflow.equations.field_flows import FieldFlow, SemilinearFlow
from tnflow.equations.flows import CURVE, FIELD, SOURCE, Flow
from tnflow.equations.kicks import Kick, Kicks, as_functions, read_for, read_kicks
from tnflow.equations.linear_flow import LinearFlow, Operators
from tnflow.equations.operators import named_operators, read_operators, shown
from tnflow.expressions.lazy import as_expression
from tnflow.graphs.sums import common_shape
from tnflow.graphs.weighted import WeightedData, WeightedState
from tnflow.runtime.checks import is_function
from tnflow.tensors.base import TreeTensor, data_of, require_tree_tensor
from tnflow.tensors.canonical.gauge import Canonical
from tnflow.tensors.data import TreeData
from tnflow.tensors.operator import TreeOperator
from tnflow.tensors.state import TreeState

# Gives the mean of an operator, or of a product {site: matrix}, in a state.
Expectation = Callable[[Any, Any], complex]


class Equation(abc.ABC):
    """A differential equation for a state or an operator. It can be used for any number of runs."""

    _context: dict[str, Any] | None = None
    _kicks: Kicks = {}  # noqa: RUF012 - it is never changed
    # Whether ``observe`` has states, in which the unknown is measured, in the place of operators.
    _observes_states = False
    # Whether the solution at each time takes a run of its own, of the equation from `_over`.
    _looks_back = False
    # Whether the unknown may be a `WeightedState`.
    _takes_weighted = False
    # What to try if the ranks do not suffice, as a sentence.
    _for_lower_ranks = ""

    @abc.abstractmethod
    def _flow(self, y0: TreeData) -> Flow:
        """Bind the equation to the tree of `y0`, for one run."""

    @abc.abstractmethod
    def _parts(self) -> dict[str, Any]:
        """Return the tensors and functions that define the equation, by name, for checkpoints."""

    @property
    def _can_normalize(self) -> bool:
        return True

    @property
    def _generators(self) -> Operators:
        """The operators of the flow, if the right-hand side consists of them alone."""
        return ()

    def _over(self, begin: float, end: float) -> "Equation":
        """Return the equation that leads from the first of two times to the second."""
        return self

    def _flat(self) -> TreeTensor:
        """Return the start in which all states are equally likely."""
        raise NotImplementedError

    def _unknown(self, y0: TreeTensor) -> TreeTensor:
        """Return the user's start as a tensor of the kind that the solution is."""
        return y0

    def _to_flow(self, state: Canonical, y0: TreeData) -> Canonical:
        """Return a state like `y0` in the form in which the flow has it."""
        return state

    def _from_flow(self, state: Canonical, y0: TreeData) -> Canonical:
        """Undo `_to_flow`."""
        return state

    def _expectation(self, y0: TreeData) -> Expectation | None:
        """Return what an operator in ``observe`` means, if it means anything."""
        return TreeState.expect if y0.legs == 1 else None

    def _watch(self, times: list[float], y0: TreeTensor) -> Callable[[Any], None] | None:
        """Refuse a run that the equation cannot serve; return what checks its state at `times`."""
        return None


class InitialValueProblem:
    """An equation with its start, as the other subpackages see it.

    Attributes
    ----------
    y0 : state or operator
        The start, as a tensor of the kind that the solution is; `like` is its inside.
    parts, can_normalize, generators, expectation, observes_states, new_flow, to_flow, from_flow,
    watch, for_lower_ranks
        See `Equation`.
    kicks : dict
        What happens at some times.
    """

    def __init__(self, equation: Any, y0: Any) -> None:
        self.equation = equation = require_equation(equation)
        self.is_on_tree = not isinstance(y0, WeightedState)
        if not (self.is_on_tree or equation._takes_weighted):
            raise TypeError(data_of(y0).remedy)
        self.y0 = equation._unknown(
            (require_tree_tensor(y0, "y0") if self.is_on_tree else y0).copy()
        )
        if type(like := data_of(self.y0)) is TreeData and like.counts_as_hermitian:
            self.y0 = like.as_hermitian(False).tensor()  # only `Lindblad` keeps that, by a subclass
        self.like = like = data_of(self.y0)
        self.parts, self.kicks = parts_of(equation), kicks_of(equation)
        if isinstance(like, WeightedData):
            self.kicks = read_for(equation._kicks, like)
        self.observes_states = equation._observes_states
        self.can_normalize = equation._can_normalize
        self.for_lower_ranks = equation._for_lower_ranks
        self.generators = equation._generators
        self.expectation = equation._expectation(like)
        self.watch = functools.partial(equation._watch, y0=self.y0)
        self.new_flow = functools.partial(equation._flow, like)
        self.to_flow = functools.partial(equation._to_flow, y0=like)
        self.from_flow = functools.partial(equation._from_flow, y0=like)

    def try_kicks(self) -> None:
        """Refuse kicks that do not fit the sites or the charges."""
        if self.kicks and self.is_on_tree:  # for any other state they have been read
            product = data_of(self.like.from_canonical(self.like.rounded(1, 0.0)))
            for kick in self.kicks.values():
                kick(product, 1, 0.0)


class Linear(Equation):
    """The equation ``Y' = a(t) Y + source(t)``.

    Substeps are Krylov exponentials that use the structure of the operator. If the unknown is an
    operator, `a` multiplies it from the left.

    Parameters
    ----------
    a : operator or list
        An operator, or ``[a0, (a1, f1), ...]`` for ``a0 + f1(t) * a1 + ...``.
    source : tensor or callable, optional
        A state, array, `Sparse`, `lazy` expression or `Network`, or a function of t that
        returns one.
    """

    _factor: complex = 1.0
    _argument, _takes_weighted = "a", True

    def __init__(self, a: Any, source: Any = None) -> None:
        self._operators = read_operators(a, self._argument, self._takes_weighted and source is None)
        self._source = (
            source if source is None or is_function(source) else as_expression(source, "source")
        )

    def __repr__(self) -> str:
        source = ", source" * (self._source is not None)
        return f"{type(self).__name__}({shown(self._operators)}{source})"

    def _unknown(self, y0: TreeTensor) -> TreeTensor:
        return _on_sites_of(self._operators, y0, self._argument)

    def _flow(self, y0: TreeData) -> Flow:
        if isinstance(y0, WeightedData):
            return weighted_flow(y0, self._factor, self._operators)
        return LinearFlow(y0, self._factor, self._operators, self._source)

    def _parts(self) -> dict[str, Any]:
        return {SOURCE: self._source} | named_operators(self._operators)

    @property
    def _can_normalize(self) -> bool:
        return self._source is None

    @property
    def _generators(self) -> Operators:
        return self._operators if self._source is None else ()


class Schrodinger(Linear):
    """The equation ``Y' = -i h(t) Y``.

    Parameters
    ----------
    h : operator or list
        An operator, Hermitian or not, or ``[h0, (h1, f1), ...]`` for ``h0 + f1(t) * h1 + ...``.
    kicks : list of (t, gates)
        What ``apply`` takes, to act at these times. A kick at an output time precedes the output,
        also at the first. Kicks outside of the run are left out.
    """

    _factor = -1j
    _argument = "h"

    def __init__(self, h: Any, kicks: Iterable[tuple[float, Any]] = ()) -> None:
        super().__init__(h)
        self._kicks = read_kicks(kicks)


class Curve(Equation):
    """The equation ``Y' = A'(t)``, which makes Y follow a prescribed tensor A(t).

    Substeps have a closed form, and are exact if A(t) has the rank of Y. Only differences of A
    enter, so start from an approximation to A at the first time.

    Parameters
    ----------
    a : callable
        ``a(t)`` returns a state, array, `Sparse`, `lazy` expression or `Network`. It is called
        once for each time that is needed.
    """

    def __init__(self, a: Callable[[float], Any]) -> None:
        self._curve = _require_function(a, "a", "a(t)")

    def __repr__(self) -> str:
        return f"Curve({self._curve!r})"

    def _flow(self, y0: TreeData) -> Flow:
        return CurveFlow(y0, self._curve)

    def _parts(self) -> dict[str, Any]:
        return {CURVE: self._curve}

    @property
    def _can_normalize(self) -> bool:
        return False


class Field(Equation):
    """The equation ``Y' = linear Y + f(t, Y)``, for any function f.

    Put what is linear, and above all what is stiff, into `linear`. That part is solved exactly, as
    in `Linear`, and f by an exponential Runge-Kutta method. `Adaptive` and `BUG` then call `f` a
    few times in a step. Otherwise each substep calls it at least six times, to the method's
    ``local_tol``, so that a step costs O(d^2) on d sites.

    Parameters
    ----------
    f : callable
        ``f(t, y)`` gets a tensor like the start, and returns a state, array, `Sparse`, `lazy`
        expression or `Network`.
    linear : operator or list, optional
        An operator, or ``[a0, (a1, f1), ...]`` as in `Linear`.
    """

    _operators: Operators = ()

    def __init__(self, f: Callable[[float, Any], Any], *, linear: Any = None) -> None:
        self._field = _require_function(f, "f", "f(t, y)")
        if linear is not None:
            self._operators = read_operators(linear, "linear")

    def __repr__(self) -> str:
        linear = f", linear={shown(self._operators)}" if self._operators else ""
        return f"Field({self._field!r}{linear})"

    def _unknown(self, y0: TreeTensor) -> TreeTensor:
        return _on_sites_of(self._operators, y0, "linear")

    def _flow(self, y0: TreeData) -> Flow:
        if not self._operators:
            return FieldFlow(y0, self._field)
        return SemilinearFlow(y0, self._operators, self._field)

    def _parts(self) -> dict[str, Any]:
        return {FIELD: self._field} | named_operators(self._operators)


def require_equation(value: Any) -> Equation:
    """Return `value`, which must be an equation."""
    if not isinstance(value, Equation):
        raise TypeError(
            "equation must be one such as tn.Schrodinger(h), tn.Linear(a), tn.Lindblad(h, jumps) "
            f"or tn.Field(f), not {type(value).__name__}"
        )
    return value


def constant_hamiltonian(equation: Equation) -> TreeOperator | None:
    """Return the operator of a plain Schrodinger equation without drives and kicks."""
    if type(equation) is not Schrodinger or equation._kicks or equation._operators[-1][1]:
        return None
    return equation._operators[0][0]


def flat_start(equation: Equation) -> TreeTensor:
    """Return the start of a Lindblad or a master equation in which all states are as likely."""
    return equation._flat()


def kicks_of(equation: Equation) -> dict[float, Kick]:
    """Return what happens at some times."""
    return as_functions(equation._kicks)


def parts_of(equation: Equation) -> dict[str, Any]:
    """Return by name all that defines an equation, for checkpoints."""
    return equation._parts() | (equation._context or {}) | {"kicks": equation._kicks or None}


def looks_back(equation: Equation) -> bool:
    """Tell whether the solution at each time takes a run of its own."""
    return require_equation(equation)._looks_back


def over(equation: Equation, times: list[float]) -> Equation:
    """Return the equation for a run through `times`."""
    return require_equation(equation)._over(times[0], times[-1])


def in_context(equation: Equation, context: dict[str, Any]) -> Equation:
    """Return a copy with further data, by name, in which a checkpoint must agree with its run."""
    equation = copy.copy(equation)
    equation._context = context
    return equation


def with_constant_operator(
    equation: Equation, function: Callable[[TreeData], TreeData]
) -> Equation:
    """Return a `Linear` equation with `function` applied to its constant operator; or as it is."""
    if not isinstance(equation, Linear) or equation._operators[0][1] is not None:
        return equation
    (constant, _), *driven = equation._operators
    if (changed := function(data_of(constant))) is data_of(constant):
        return equation
    equation = copy.copy(equation)
    equation._operators = [(changed.tensor(), None), *driven]
    return equation


def _on_sites_of(operators: Operators, y0: TreeTensor, name: str) -> TreeTensor:
    """Return `y0`, which must have the sites of `operators`, and learns their kinds from them."""
    data: Any = data_of(y0)
    shape = common_shape(f"y0 and the operator {name}", y0, *(term for term, _ in operators))
    return (data.informed_by(shape) if isinstance(data, TreeData) else data.over(shape)).tensor()


def _require_function(function: Any, name: str, form: str) -> Any:
    if not callable(function):
        raise TypeError(f"{name} must be a function {form}, not {type(function).__name__}")
    return function
