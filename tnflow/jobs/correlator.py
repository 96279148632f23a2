"""The correlations in time of an eigenstate or a thermal state, for all sites from one run."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from tnflow.accuracy.method import Converged
from tnflow.arrays.cores import values
from tnflow.arrays.scaling import LOG_2
from tnflow.equations.kinds import Schrodinger, in_context
from tnflow.equations.lindblad import Lindblad
from tnflow.evolution import evolve
from tnflow.integrators.splitting import Splitting
from tnflow.jobs import moments
from tnflow.runs.observables import Smooth
from tnflow.runs.solution import Solution
from tnflow.runtime import threads
from tnflow.runtime.checks import as_array
from tnflow.storage.atomic import as_path
from tnflow.tensors.base import TreeTensor, data_of, require_tree_tensor
from tnflow.tensors.build.factors import Factor, read_factors, wherever_it_fits
from tnflow.tensors.build.fermions import Statistics
from tnflow.tensors.data import TreeData
from tnflow.tensors.measure.transitions import transition_matrices
from tnflow.tensors.operator import TreeOperator, operator_from_terms
from tnflow.tensors.symmetry import conversion
from tnflow.tensors.tree import Tree

# The tolerance of the default method, and that by which y is judged under a method without one.
_TOL = 1e-3
# The largest residual of a stationary y, as a part of that of a random state.
_STATIONARY = 0.02
# The drift of y is seen at this part of the times too, since it may vanish at both ends.
_INNER = 0.38

# Matrices by node, and the signs of the strings that they get.
_Part = tuple[dict[int, np.ndarray], dict[int, np.ndarray]]


def correlator(
    h: TreeOperator,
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

    It takes one run of `evolve` from ``b @ y``, and a second one if `times` has both signs. A
    density operator is evolved from both sides, so that it changes only within the light cone of
    `site`. All sites are measured in two sweeps.

    Parameters
    ----------
    h : operator
        A Hermitian operator.
    y : state or operator
        An eigenstate of `h`, or a density operator that commutes with it; of any norm or trace.
        Its charges are kept if `b` changes them by a definite amount.
    a : array_like or dict
        A matrix for all sites of its size, or ``{site: matrix}``.
    b : array_like
        The matrix on `site`.
    times : array_like
        Any real times. The run starts at 0, whether that is among them or not.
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

    Raises
    ------
    ValueError
        If `y` is not stationary: if ``|h y - E y| / |y|``, or ``|h y - y h| / |y|``, is above 2% of
        the standard deviation of all eigenvalues, or above 1 / t. A smaller residual does not
        affect an operator's values. A state is also refused if the effect of its residual, as
        estimated before and after the run, is above the method's ``tol``, or 1e-3.
    """
    h, times = moments.require_hamiltonian(h), _read_times(times)
    tree, longest = data_of(h).tree, float(abs(times).max())
    tree.require_same(data_of(require_tree_tensor(y, "y")).tree, "h and y")
    is_pure, tree = data_of(y).legs == 1, tree.informed_by(data_of(y).tree)
    factors, (source,) = _read_factors(tree, a, "a"), _read_factors(tree, {site: b}, "b")
    statistics = Statistics(tree, parity, [*factors, source])
    if not isinstance(a, Mapping):  # as `parity` may have told only now where there are fermions
        factors = _read_factors(statistics.tree, a, "a")
    products = statistics.kronecker_products([source], "b")
    terms = [(1.0, {tree.names[node]: m for node, m in product.items()}) for product in products]
    kick, parts = operator_from_terms(tree, terms), _parts(factors, statistics)
    matrices = {factor.node: factor.matrix for factor in factors}
    if "tol" in options:
        raise TypeError("correlator takes its tolerance from the method: method=tn.Converged(tol)")
    if options.get("normalize"):
        raise ValueError("normalize=True would divide the size of b y out of the correlator")
    try:
        start = kick @ y
    except ValueError:  # b has no definite charge
        start = kick @ (y := y.without_charges())
    with threads.managed():
        probe = _Probe(h, y, list(matrices), parts, times[int(_INNER * len(times))])
        _require_stationary(h, data_of(y), probe.energy, longest)

    observe = {tree.names[node]: Smooth(functools.partial(probe.value, node)) for node in matrices}
    if not isinstance(more := options.pop("observe", None) or {}, Mapping) or observe.keys() & more:
        raise ValueError("observe must be a dictionary whose names are not those of sites")
    equation = in_context(
        Schrodinger(h) if is_pure else Lindblad(h, []),
        {"y": y, "a": matrices, "b": (site, source.matrix), "parity": statistics.signs},
    )
    # Unlike gates, the splitting leaves an eigenstate as it is, and so all outside the light cone.
    default = Converged(_TOL, method=Splitting() if is_pure else None)
    options |= {"method": options.get("method") or default, "observe": {**observe, **more}}
    tol = getattr(options["method"], "tol", None)
    require_exact = functools.partial(
        _require_exact, probe, longest, tol if isinstance(tol, float) else _TOL
    )
    require_exact([start] * is_pure)
    sides = [side for side in (times[times < 0], times[times > 0]) if side.size] or [times]
    runs, checkpoint = [], options.pop("checkpoint", None)
    for side in sides:
        is_second_file = checkpoint is not None and side is not sides[-1]
        file = f"{as_path(checkpoint, 'checkpoint')}.negative" if is_second_file else checkpoint
        outputs = np.copysign(np.unique([0, *abs(side)]), side[0]) + 0.0
        runs.append(evolve(equation, start, outputs, checkpoint=file, **options))

    require_exact([*probe.kept, *(run.state for run in runs)] * is_pure)
    return _at_times(runs, times)


class _Probe:
    """What turns ``b @ y`` at some time into the values on all sites.

    Attributes
    ----------
    kept : list
        The last state that it has seen at the time nearest to `inner`, if any.
    """

    def __init__(
        self,
        h: TreeOperator,
        y: TreeTensor,
        nodes: list[int],
        parts: list[_Part],
        inner: float,
    ) -> None:
        data, self._inner, self.kept = data_of(y), inner, list[TreeTensor]()
        bra = data if data.legs == 1 else moments.identity_for(h, data)
        if y.log_norm() == -math.inf:
            raise ValueError("y is zero, so it has no correlations")
        trace, exponent = moments.inner(bra, [data], "ok")
        size = abs(values(trace).sum())
        # The trace of a density operator is at least its norm.
        if data.legs == 2 and (not size or math.log(2 * size) + exponent * LOG_2 < y.log_norm()):
            raise ValueError("y is no density operator: its trace is far below its norm")
        bra = moments.dual(bra, data)
        self._h, self._bra, self._nodes = h, bra.tensor(), nodes
        # The bra of an operator does not turn.
        self.energy = moments.mean(bra, h, data) if data.legs == 1 else 0.0
        self._parts, self._nearest = parts, math.inf

    def value(self, node: int, t: float, state: TreeTensor) -> complex:
        """Return the value for one site. The state remembers those for the others."""
        if abs(t - self._inner) <= self._nearest and data_of(state).legs == 1:
            self.kept, self._nearest = [state], abs(t - self._inner)
        return data_of(state).remembered(self._elements)[node] * np.exp(1j * self.energy * t)

    def drift(self, state: TreeTensor) -> float:
        """Return the largest rate at which a value errs, as y changes by more than its phase."""
        ket = data_of(state)
        plain = self._elements(ket)
        with_h = self._elements(ket, conversion.like(data_of(self._h), ket, "h"))
        return max(abs(with_h[node] - self.energy * plain[node]) for node in plain)

    def _elements(self, ket: TreeData, between: TreeData | None = None) -> dict[int, complex]:
        elements = dict.fromkeys(self._nodes, 0j)
        for matrices, string in self._parts:
            transitions = transition_matrices(data_of(self._bra), ket, string, between)
            for node, matrix in matrices.items():
                elements[node] += (matrix * transitions[node]).sum()
        return elements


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


@threads.managed()
def _require_exact(probe: _Probe, longest: float, tol: float, states: list[TreeTensor]) -> None:
    """Refuse a state y that changes by more than its phase, as far as `states` show it."""
    drift = longest * max(map(probe.drift, states), default=0.0)
    if drift > tol:
        raise ValueError(
            f"y is not quite an eigenstate of h, which may change the values by {drift:.1e}, for a "
            f"tolerance of {tol:g}. Find it with a higher rank or a lower tol, or allow that error "
            "with method=tn.Converged(tol)"
        )


def _require_stationary(h: TreeOperator, y: TreeData, energy: float, longest: float) -> None:
    residual, noise = moments.residual(h, y, energy)
    allowed = min(_STATIONARY * moments.whole_spectrum(h)[1], 1 / longest if longest else math.inf)
    if residual > allowed + noise:
        what, source = ("h y - E y", "ground_state") if y.legs == 1 else ("[h, y]", "thermal_state")
        raise ValueError(
            f"y is not stationary under h: |{what}| / |y| is {residual:.1e}, and at most "
            f"{allowed:.1e} will do. Take it from tn.{source} with this h, if need be with a "
            "higher rank or a lower tol"
        )


def _at_times(runs: list[Solution], times: np.ndarray) -> Solution:
    """Return the last of `runs`, with the observations of all at `times`."""
    row_of = {t: row for row, t in enumerate(np.concatenate([run.t for run in runs]))}
    rows = [row_of[t] for t in times]

    def joined(tables: list[Any]) -> Any:
        return {name: np.concatenate([table[name] for table in tables])[rows] for name in tables[0]}

    last = runs[-1]
    lists = {
        name: [[value for run in runs for value in run.stats[name]][row] for row in rows]
        for name in ("ranks", "error_estimates")
    }
    return dataclasses.replace(
        last,
        t=times,
        observed=joined([run.observed for run in runs]),
        observed_error=last.observed_error and joined([run.observed_error for run in runs]),
        stats=last.stats | lists,
    )
