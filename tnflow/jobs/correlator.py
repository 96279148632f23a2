"""The correlations in time of a state or a density operator, for all sites from one run."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from tnflow.accuracy.method import Converged
from tnflow.arrays.cores import values
from tnflow.arrays.scaling import LOG_2
from tnflow.equations.branches import TwoBranches
from tnflow.equations.kinds import (
    Equation,
    InitialValueProblem,
    Schrodinger,
    constant_hamiltonian,
    in_context,
)
from tnflow.equations.lindblad import Heisenberg, Lindblad, for_operators, has_jumps
from tnflow.evolution import evolve
from tnflow.integrators.splitting import Splitting
from tnflow.jobs import moments
from tnflow.runs.observables import Observables, Smooth
from tnflow.runs.solution import Solution, joined
from tnflow.runtime import threads
from tnflow.runtime.checks import as_array
from tnflow.storage.atomic import as_path
from tnflow.tensors.base import TreeTensor, data_of, require_tree_tensor
from tnflow.tensors.build.factors import Factor, read_factors, wherever_it_fits
from tnflow.tensors.build.fermions import Statistics
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure import norms
from tnflow.tensors.measure.transitions import transition_matrices
from tnflow.tensors.operator import TreeOperator, operator_from_terms
from tnflow.tensors.symmetry import conversion
from tnflow.tensors.tree import Tree

# The tolerance of the default method, and that by which y is judged under a method without one.
_TOL = 1e-3
# The largest residual of an eigenstate, as a part of that of a random state.
_STATIONARY = 0.02
# The drift of y is seen at this part of the times too, since it may vanish at both ends.
_INNER = 0.38

# Matrices by node, and the signs of the strings that they get.
_Part = tuple[dict[int, np.ndarray], dict[int, np.ndarray]]


def correlator(
    h: TreeOperator | Equation,
    y: TreeTensor,
    a: Any,
    b: Any,
    times: Any,
    *,
    site: Hashable,
    parity: Any = None,
    **options: Any,
) -> Solution:
    """Return ``<a_i(t) b_site>`` for all sites i, where ``a(t) = exp(i h t) a exp(-i h t)``.

    It takes one run of `evolve` from ``b @ y``, and a second one if `times` has both signs. A pure
    state that is no eigenstate is evolved beside that, as one state of up to twice the rank. For an
    open system the result is that of the quantum regression theorem.

    Parameters
    ----------
    h : operator, Schrodinger or Lindblad
        A Hermitian operator, or an equation, which may be that of a model with baths.
    y : state or operator
        The state or density operator at t = 0, of any norm or trace.
    a : array_like or dict
        A matrix for all sites of its size, or ``{site: matrix}``.
    b : array_like
        The matrix on `site`.
    times : array_like
        Any real times; for an open system none below 0. The run starts at 0, whether that is among
        them or not.
    site : hashable
        Where `b` acts.
    parity : list or dict, optional
        As for ``from_terms``. The odd parts of `a` and `b` then get their Jordan-Wigner strings.
        Those of `fermion` and `electron` get them without it.
    **options
        Those of `evolve`, but for ``normalize``. The default ``method`` is ``Converged(1e-3)``,
        which for a state refines `Splitting`. If `times` has both signs, the negative ones have
        the file ``checkpoint + ".negative"``. What is in ``observe`` sees ``b @ y``, as it evolves.

    Returns
    -------
    Solution
        ``observed[i]`` has the values for the site i, and ``observed_error[i]`` their error bars.
        ``state`` is ``b @ y`` at the largest time, or at the lowest if none is positive, and
        ``stats`` belongs to that run.
    """
    equation = h if isinstance(h, Equation) else Schrodinger(moments.require_hamiltonian(h))
    if not isinstance(equation, Schrodinger | Lindblad) or isinstance(equation, Heisenberg):
        raise TypeError(f"h must be an operator, tn.Schrodinger or tn.Lindblad, not {equation!r}")
    if "tol" in options:
        raise TypeError("correlator takes its tolerance from the method: method=tn.Converged(tol)")
    if options.get("normalize"):
        raise ValueError("normalize=True would divide the size of b y out of the correlator")
    if (times := _read_times(times)).min() < 0 and has_jumps(equation):
        raise ValueError(
            "an open system cannot go back in time; <b a(t)> is the conjugate of <a^H(t) b^H>"
        )
    if data_of(require_tree_tensor(y, "y")).legs == 2:
        equation = for_operators(equation)
    if y.log_norm() == -math.inf:
        raise ValueError("y is zero, so it has no correlations")
    task = _Task(equation, y, a, b, site, parity, times, options)
    if isinstance(equation, Lindblad):
        return task.of_operator()
    return task.of_eigenstate() or task.of_state()


class _Task:
    """The checked arguments of `correlator`, and the three ways to its result."""

    def __init__(
        self,
        equation: Any,
        y: TreeTensor,
        a: Any,
        b: Any,
        site: Hashable,
        parity: Any,
        times: np.ndarray,
        options: dict[str, Any],
    ) -> None:
        self._problem = InitialValueProblem(equation, y)
        tree = self._problem.like.tree
        factors, (source,) = _read_factors(tree, a, "a"), _read_factors(tree, {site: b}, "b")
        statistics = Statistics(tree, parity, [*factors, source])
        if not isinstance(a, Mapping):  # `parity` may have told only now where there are fermions
            factors = _read_factors(statistics.tree, a, "a")
        products = statistics.kronecker_products([source], "b")
        terms = [
            (1.0, {tree.names[node]: m for node, m in product.items()}) for product in products
        ]
        self._b = operator_from_terms(tree, terms)
        matrices = {factor.node: factor.matrix for factor in factors}
        self._nodes = {tree.names[node]: node for node in matrices}
        self._elements = functools.partial(_elements, [*matrices], _parts(factors, statistics))
        self._y = y if data_of(y).legs == self._problem.like.legs else self._problem.y0
        try:
            self._start = self._b @ self._y
        except ValueError:  # b has no definite charge
            self._y = self._y.without_charges()
            self._start = self._b @ self._y
        self._context = {
            "y": self._y,
            "a": matrices,
            "b": (site, source.matrix),
            "parity": statistics.signs,
        }
        self._equation, self._site, self._times = equation, site, times
        self._options = dict(options)
        self._more = self._options.pop("observe", None) or {}
        if not isinstance(self._more, Mapping) or self._nodes.keys() & self._more:
            raise ValueError("observe must be a dictionary whose names are not those of sites")
        # Unlike gates, the splitting leaves an eigenstate as it is, outside the light cone too.
        default = Converged(_TOL, method=Splitting() if isinstance(equation, Schrodinger) else None)
        self._options["method"] = options.get("method") or default

    def of_operator(self) -> Solution:
        """Evolve ``b @ y`` from both sides, and take its traces."""
        with threads.managed():
            y = data_of(self._y)
            one = moments.identity_for(self._b, y)
            trace, exponent = moments.inner(one, [y], "ok")
            size = abs(values(trace).sum())
            # The trace of a density operator is at least its norm.
            if not size or math.log(2 * size) + exponent * LOG_2 < y.log_norm:
                raise ValueError("y is no density operator: its trace is far below its norm")
            elements = functools.partial(self._elements, moments.dual(one, y))
        observers = self._observers(elements) | {**self._more}
        return joined(self._runs(self._equation, self._start, observers), self._times)

    def of_eigenstate(self) -> Solution | None:
        """Evolve ``b @ y`` alone, unless y changes by more than its phase and the tolerance."""
        h, y = constant_hamiltonian(self._equation), data_of(self._y)
        if h is None or not norms.is_hermitian(data_of(h)):
            return None
        given, longest = getattr(self._options["method"], "tol", None), abs(self._times).max()
        tol = given if isinstance(given, float) else _TOL
        with threads.managed():
            bra = moments.dual(y, y)
            energy = moments.mean(bra, h, y)
            residual, noise = moments.residual(h, y, energy)
            allowed = min(_STATIONARY * moments.whole_spectrum(h)[1], 1 / (longest or 1e-300))
            if residual > noise + allowed:
                return None
        elements = functools.partial(self._elements, bra)

        @threads.managed()
        def drifts(state: TreeTensor) -> bool:
            ket = data_of(state)
            plain, with_h = elements(ket), elements(ket, conversion.like(data_of(h), ket, "h"))
            return longest * max(abs(with_h[k] - energy * plain[k]) for k in plain) > tol

        if drifts(self._start):
            return None
        inner = _Nearest(self._times[int(_INNER * len(self._times))])
        observers = self._observers(elements, energy, inner) | {**self._more}
        runs = self._runs(self._equation, self._start, observers)
        if not any(map(drifts, [*inner.kept, *(run.state for run in runs)])):
            return joined(runs, self._times)
        if file := self._options.get("checkpoint"):
            self._options["checkpoint"] = f"{as_path(file, 'checkpoint')}.moving"
        return None

    def of_state(self) -> Solution:
        """Evolve y and ``b @ y`` as the two branches of one state."""
        y = data_of(self._y).dense
        y = data_of(y.from_canonical(y.canonical.divided(y.canonical)))
        equation = TwoBranches(self._equation, y, self._site)
        size = norms.size(data_of(self._b)) or 1.0
        # Both branches get about the same norm, and so the same relative errors.
        start, scale = equation.start(self._b / size), size * self._y.norm()

        def elements(x: TreeData) -> dict[int, complex]:
            return {k: size * value for k, value in self._elements(*equation.branches(x)).items()}

        def kicked(state: TreeTensor) -> TreeTensor:
            return scale * equation.branches(data_of(state))[1].tensor()

        more, observers = Observables(self._more, self._problem), self._observers(elements)
        for name in self._more:
            observers[name] = lambda t, state, name=name: more.value(name, t, kicked(state))
        solution = joined(self._runs(equation, start, observers), self._times)
        state = kicked(solution.state)
        return dataclasses.replace(solution, state=state, log_norm=state.log_norm())

    def _observers(
        self,
        elements: Callable[[TreeData], Any],
        energy: float = 0.0,
        see: "_Nearest | None" = None,
    ) -> dict[Hashable, Any]:
        """Return an observer for each site. A state remembers the `elements` of all."""
        value = functools.partial(_value, elements, energy, see)
        return {name: Smooth(functools.partial(value, node)) for name, node in self._nodes.items()}

    def _runs(self, equation: Equation, start: TreeTensor, observe: Any) -> list[Solution]:
        """Return the run to the negative times, if any, and that to the positive ones."""
        times, options, runs = self._times, self._options | {"observe": observe}, []
        sides = [side for side in (times[times < 0], times[times > 0]) if side.size] or [times]
        equation, checkpoint = in_context(equation, self._context), options.pop("checkpoint", None)
        for side in sides:
            is_second_file = checkpoint is not None and side is not sides[-1]
            file = f"{as_path(checkpoint, 'checkpoint')}.negative" if is_second_file else checkpoint
            outputs = np.copysign(np.unique([0, *abs(side)]), side[0]) + 0.0
            runs.append(evolve(equation, start, outputs, checkpoint=file, **options))
        return runs


class _Nearest:
    """Has `kept` the last state that it has seen at the time nearest to `t`, if any."""

    def __init__(self, t: float) -> None:
        self._t, self._distance, self.kept = t, math.inf, list[TreeTensor]()

    def __call__(self, t: float, state: TreeTensor) -> None:
        if abs(t - self._t) <= self._distance:
            self.kept, self._distance = [state], abs(t - self._t)


def _elements(
    nodes: list[int],
    parts: list[_Part],
    bra: TreeData,
    ket: TreeData,
    between: TreeData | None = None,
) -> dict[int, complex]:
    """Return ``<bra|between a|ket>`` for the matrix a on each node."""
    elements = dict.fromkeys(nodes, 0j)
    for matrices, string in parts:
        transitions = transition_matrices(bra, ket, string, between)
        for node, matrix in matrices.items():
            elements[node] += (matrix * transitions[node]).sum()
    return elements


def _value(
    elements: Any, energy: float, see: _Nearest | None, node: int, t: float, state: TreeTensor
) -> complex:
    if see:
        see(t, state)
    return data_of(state).remembered(elements)[node] * np.exp(1j * energy * t)


def _read_times(times: Any) -> np.ndarray:
    array = as_array(times, "times")
    if array.ndim != 1 or not array.size or array.dtype == complex:
        raise ValueError("times must list real times, such as np.linspace(0, 10, 51)")
    return array


def _read_factors(tree: Tree, given: Any, name: str) -> list[Factor]:
    """Return the dense matrices of ``{site: matrix}``, or one matrix wherever it fits."""
    read = read_factors if isinstance(given, Mapping) else wherever_it_fits
    if not (factors := read(tree, given, name)):
        raise ValueError(f"{name} fits no site; give a dictionary {{site: matrix}} with some")
    return [factor._replace(matrix=as_array(factor.matrix, name)) for factor in factors]


def _parts(factors: list[Factor], statistics: Statistics) -> list[_Part]:
    """Return the even parts of the matrices of `a`, and the odd ones with their strings."""
    statistics.require_fermions(factors, "a")
    signs, odd = statistics.signs, {}
    for node, matrix, *_ in filter(statistics.is_signed, factors):
        odd[node] = (matrix - signs[node] @ matrix @ signs[node]) / 2
    # The last string covers all others.
    statistics.string([node for node in signs if node in odd][-1:], "a")
    even = {node: matrix - odd.get(node, 0) for node, matrix, *_ in factors}
    parts: list[_Part] = [(even, {}), (odd, signs)]
    return [(part, string) for part, string in parts if any(map(np.any, part.values()))]
