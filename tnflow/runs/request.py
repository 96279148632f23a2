"""The checked arguments of `evolve`."""

import bisect
import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from tnflow.equations.kicks import Kick
from tnflow.equations.kinds import Equation, InitialValueProblem, kicks_of, over
from tnflow.equations.signals import Signal
from tnflow.graphs.state import GraphState
from tnflow.integrators.method import Method, as_method
from tnflow.runs.graph_observables import GraphObservables, WeightedObservables
from tnflow.runs.observables import Observables
from tnflow.runtime import threads
from tnflow.runtime.checks import as_array, as_positive
from tnflow.runtime.parallel import as_executor
from tnflow.tensors.base import TreeTensor

# Times that were computed in two ways differ by up to this part.
_SAME_TIME = 1e-13


class Request:
    """What is to be done. The runs of a series are variants of one request.

    Attributes
    ----------
    problem, flow
        The equation with its start, and bound to it.
    signals : dict
        The functions of the equation, each reduced to a number. If the request `is_traced`, they
        remember their calls.
    origin : float
        The time of the start. A series that goes on from a solution has it before `times`.
    stops : sequence of float
        Further times at which steps end.
    kicks : dict
        What happens at some times, at which steps end too.
    log_factor : float
        The logarithm of what normalisation has divided out before the start.
    is_sequel : bool
        Whether the start is the end of a run, and so has had the kick at its time.
    """

    stops: Sequence[float] = ()
    log_factor, is_sequel = 0.0, False

    def __init__(
        self,
        equation: Equation,
        y0: TreeTensor,
        times: Any,
        dt: float | None,
        method: Method,
        observe: Mapping[Hashable, Any] | None,
        normalize: bool,
        executor: Executor | None = None,
        is_traced: bool = False,
    ) -> None:
        self.times, self.dt = as_times(times), math.inf if dt is None else as_positive(dt, "dt")
        self.problem = InitialValueProblem(over(equation, self.times), y0)
        self.method, self.kicks = as_method(method), _snapped(self.problem.kicks, self.times)
        if normalize and not self.problem.can_normalize:
            raise ValueError(
                "normalize=True would change an equation with a source, a given curve or a sum to "
                "conserve"
            )
        if self.dt < 1e-14 * max(abs(self.times[0]), abs(self.times[-1])):
            raise ValueError(f"dt = {dt:g} is lost in the rounding error of times")
        self.origin, self.check = self.times[0], self.problem.watch(self.times)
        self.normalize, self._executor = bool(normalize), as_executor(executor)
        weighted = GraphObservables if isinstance(y0, GraphState) else WeightedObservables
        kind = Observables if self.problem.is_on_tree else weighted
        self.observables: Observables = kind(observe, self.problem)
        with threads.managed():
            self.problem.try_kicks()
        self._bind_flow()
        for signal in self.signals.values():
            signal.seen = {} if is_traced else None

    def replaced(self, **attributes: Any) -> "Request":
        """Return a copy with other attributes. A new `problem` must have the same functions."""
        request = copy.copy(self)
        vars(request).update(attributes)
        if request.problem is not self.problem:
            request._bind_flow()
            for name, signal in request.signals.items():
                signal.seen = self.signals[name].seen
        return request

    def with_kicks_of(self, equation: Equation) -> "Request":
        """Return a copy with the kicks of another equation, which are not checked."""
        return self.replaced(kicks=_snapped(kicks_of(equation), self.times))

    @threads.managed()
    def _bind_flow(self) -> None:
        self.flow = self.problem.new_flow()
        self.flow.normalizes, self.flow.executor = self.normalize, self._executor
        self.flow.is_kicked = bool(self.kicks)
        self.signals: dict[str, Signal] = self.flow.signals


def _snapped(kicks: dict[float, Kick], times: list[float]) -> dict[float, Kick]:
    """Move each kick that misses an output time only by rounding onto it."""
    if kicks and times[-1] < times[0]:
        raise ValueError("with kicks, times must increase")
    snapped, slack = {}, _SAME_TIME * max(map(abs, times))
    for t, kick in kicks.items():
        nearest = min(
            times[max(0, (at := bisect.bisect(times, t)) - 1) : at + 1], key=lambda s: abs(s - t)
        )
        is_free = nearest not in kicks and nearest not in snapped
        snapped[nearest if abs(nearest - t) <= slack and is_free else t] = kick
    return snapped


def as_times(times: Any, is_whole: bool = True) -> list[float]:
    """Return the argument `times`, which includes that of the start if it `is_whole`."""
    array = as_array(times, "times")
    if array.ndim != 1 or not array.size or array.dtype == complex:
        hint = "; for imaginary time use tn.Linear(-h)" * (array.dtype == complex)
        raise ValueError(
            f"times must list real times, the first being the start, such as [0, 10]{hint}"
        )
    if is_whole and array.size == 1 and array[0]:
        raise ValueError(
            f"times has only {array[0]:g}, but the first time is that of y0, so nothing would "
            f"evolve; pass [0, {array[0]:g}]"
        )
    steps = np.sign(np.diff(array))
    wrong = np.flatnonzero((steps == 0) | (steps != steps[:1]))
    if wrong.size:
        at = wrong[0] + 1
        raise ValueError(
            f"times must be strictly monotonic, increasing or decreasing, but times[{at}] = "
            f"{array[at]:g} follows {array[at - 1]:g}; sort them and drop repeats"
        )
    return array.tolist()
