"""The tolerance of each observable under `Converged`."""

import functools
import math
from collections.abc import Hashable, Mapping

import numpy as np

from tnflow.accuracy.method import Converged
from tnflow.accuracy.rule import LEAST_BAR, largest
from tnflow.accuracy.values import Shapes, as_numbers, disturbed, tentatively
from tnflow.graphs.state import GraphState
from tnflow.runs.observables import Observables, as_column
from tnflow.runs.solution import Solution
from tnflow.tensors.base import data_of

# The relative error of the state by which the response of a value is measured. A value below its
# response to that is no more than the error of a start, such as a ground state.
_DISTURBANCE = 1e-6
# A value that is lost in its changes between runs is sought down to its response to this error.
_HIDDEN = 1e-5


class Tolerances:
    """The `tol` of some `options`, for the values that have these `shapes`.

    A value that vanishes, as by symmetry, has no scale of its own: all that runs show of it is
    their error. It is judged by its *response*, its change per relative error of the state.

    Attributes
    ----------
    common : float
        The tolerance of all values, once each is measured in its unit.
    """

    def __init__(self, options: Converged, observables: Observables, shapes: Shapes) -> None:
        self._observables, self._shapes = observables, shapes
        tol, self._relative = options.tol, options.relative
        if isinstance(tol, float):
            self.common, self._given = tol, dict.fromkeys(shapes, tol)
        else:
            self.common, self._given = self._relative, tol or {}
        if unknown := [name for name in self._given if name not in observables.items]:
            raise ValueError(
                f"tol names {unknown[0]!r}, but observe has only {[*observables.items]}"
            )

    def of(
        self,
        observed: Mapping[Hashable, np.ndarray],
        spreads: Mapping[Hashable, np.ndarray],
        responses: Mapping[Hashable, float],
    ) -> dict[Hashable, float]:
        """Return the absolute tolerances for values that differ between runs by `spreads`."""
        tolerances = {}
        for name in self._shapes:
            scale, response = self._largest(name, observed[name]), responses.get(name, 0.0)
            default = self._relative * scale
            if scale <= _DISTURBANCE * response:
                default = self._relative * response
            elif scale <= 2 * largest(spreads.get(name, 0.0)):
                default = max(default, _HIDDEN * response)
            tolerances[name] = tol = self._given.get(name, default or self._relative)
            if tol < LEAST_BAR * scale:
                raise ValueError(
                    f"tol = {tol:g} is below the rounding errors of observe[{name!r}], whose "
                    f"values reach {scale:.1e}; ask for {100 * LEAST_BAR * scale:.0e} or more"
                )
        return tolerances

    def units(self, tolerances: Mapping[Hashable, float]) -> np.ndarray:
        """Return the unit of each value, in the order of `as_numbers`."""
        counts = [math.prod(shape) for shape in self._shapes.values()]
        return np.repeat([tolerances[name] / self.common for name in self._shapes], counts)

    def responses(self, run: Solution) -> dict[Hashable, float]:
        """Measure the response of each value, at the end of a run."""
        responses, state = dict.fromkeys(self._shapes, 0.0), disturbed(run.state, _DISTURBANCE)
        log_factor = run.log_norm - data_of(run.state).log_norm
        for name in responses:
            with tentatively():
                measure = functools.partial(self._observables.value, name, run.t[-1])
                is_rough = isinstance(state, GraphState)  # so the run's own value would not do
                before = measure(run.state, log_factor) if is_rough else run.observed[name][-1]
                change = self._largest(name, as_column([measure(state, log_factor)]) - before)
                responses[name] = change / _DISTURBANCE
        return responses

    def _largest(self, name: Hashable, column: np.ndarray) -> float:
        numbers = as_numbers({name: column}, {name: self._shapes[name]})
        return largest(numbers[np.isfinite(numbers)])
