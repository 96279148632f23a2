"""The user's functions that return tensors, each with a number that changes whenever it does."""

import contextlib
import dis
import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from tnflow.equations.signals import Signal
from tnflow.sweep.probe import Probe
from tnflow.tensors.data import TreeData


class Term:
    """A source or a curve, which messages call by its `symbol`, for an unknown like `like`."""

    def __init__(self, function: Callable[..., Any], symbol: str, like: TreeData) -> None:
        self._function, self.symbol, self._like = function, symbol, like
        self.signal = Signal(self._number, None, self._cost)

    def __call__(self, t: float, *state: Any) -> Any:
        """Return the value, and leave its trace in the signal."""
        value = self._function(t, *state)
        if self.signal.seen is not None and t not in self.signal.seen:
            with contextlib.suppress(Exception):  # the run has better words for a bad value
                self._trace(t, value)
        return value

    @functools.cached_property
    def _probe(self) -> Probe:
        return Probe(self._like.dense)

    def _trace(self, t: float, value: Any) -> None:
        assert self.signal.seen is not None
        self.signal.seen[t] = self._probe(value, self.symbol)

    def _value(self, t: float) -> Any:
        return self._function(t)

    def _number(self, t: float) -> complex:
        with np.errstate(all="ignore"):
            return self._probe(self._value(t), self.symbol)

    def _cost(self, t: float) -> int:
        return self._probe.cost(self._value(t), self.symbol) * _reads_time(self._function)


class FieldTerm(Term):
    """A field ``f(t, y)``, whose signal is its value on one fixed state."""

    def __init__(self, function: Callable[..., Any], symbol: str, like: TreeData) -> None:
        super().__init__(function, symbol, like)
        # The start alone may hide a term, by being zero or an eigenvector. This state has norm 1.
        cores = [(2 + core.real) / np.linalg.norm(2 + core.real) for core in self._probe.cores]
        self._test_state, self.signal.weight = like.dense.with_cores(cores), 1.0
        self._is_timeless = not _reads_time(function)

    def _trace(self, t: float, value: Any) -> None:
        if not (self._is_timeless and self.signal.seen):
            self.signal(t)

    def _value(self, t: float) -> Any:
        try:
            return self._function(t, self._test_state.copy())
        except Exception:  # f may take only states of the kind that it meets in the run
            return self._function(t, self._like.tensor().copy())


def _reads_time(function: Callable[..., Any]) -> bool:
    """Tell whether a function may use its first argument; if not, one sample stands for all."""
    if not inspect.isfunction(function) or not function.__code__.co_argcount:
        return True
    name = function.__code__.co_varnames[0]
    return any(
        name in (step.argval if isinstance(step.argval, tuple) else [step.argval])
        for step in dis.get_instructions(function)
    )
