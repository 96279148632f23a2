"""The user's functions that return tensors, each with a number that changes whenever it does."""

import contextlib
import dis
import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from tnflow.arrays.cores import Core, to_dense
from tnflow.equations.signals import Signal
from tnflow.expressions.lazy import Expression, summands
from tnflow.sweep.placement import place
from tnflow.sweep.probe import Probe
from tnflow.tensors.base import TreeTensor, data_of
from tnflow.tensors.data import TreeData

# A run calls its field far more often than a source, and on dearer states than a scan does.
_FIELD_SAMPLES = 1300


class Term:
    """A source or a curve, which messages call by its `symbol`, for an unknown like `like`."""

    def __init__(self, function: Callable[..., Any], symbol: str, like: TreeData) -> None:
        self._function, self.symbol, self._like = function, symbol, like
        self.signal = Signal(self._number, None, self._cost)
        self._dense: dict[Core, np.ndarray] = {}  # the cores with charges of the last value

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
        self.signal.seen[t] = self._probed(value)

    def _probed(self, value: Any) -> complex:
        """Return the number for a value. Most share all cores but one with the last, as c(t) x."""
        known, made, terms = self._dense, dict[Core, np.ndarray](), []
        for weight, factor in summands(value, self.symbol):
            if isinstance(factor, TreeTensor) and (x := data_of(factor)).charges is not None:
                cores = [known[core] if core in known else to_dense(core) for core in x.cores]
                made.update(zip(x.cores, cores))
                factor = TreeData(x.kind, x.tree, cores).tensor()
            terms.append((weight, factor))
        self._dense = made
        return self._probe(Expression(terms), self.symbol)

    def _value(self, t: float) -> Any:
        return self._function(t)

    def _number(self, t: float) -> complex:
        with np.errstate(all="ignore"):
            return self._probed(self._value(t))

    def _cost(self, t: float) -> int:
        return self._probe.cost(self._value(t), self.symbol) * reads_time(self._function)


class FieldTerm(Term):
    """A field ``f(t, y)``, whose signal is its value on one fixed state."""

    def __init__(self, function: Callable[..., Any], like: TreeData, is_complex: bool) -> None:
        super().__init__(function, "f", like)
        self._is_complex = is_complex
        self.signal.weight = 1.0  # as the test state has the norm 1
        self._test_state: Any = None
        self.signal.fewest = _FIELD_SAMPLES
        self._is_timeless = not reads_time(function)

    def _trace(self, t: float, value: Any) -> None:
        if not (self._is_timeless and self.signal.seen):
            self.signal(t)

    def _value(self, t: float) -> Any:
        try:
            if self._test_state is None:
                self._test_state = self._generic(t)
            return self._function(t, self._test_state.copy())
        except Exception:  # f may take only states of the kind that it meets in the run
            return self._function(t, self._like.tensor().copy())

    def _generic(self, t: float) -> Any:
        """Return a product state on which no term vanishes, as one may on the start.

        Its real part is positive, and it is complex only if the solution is.
        """
        like, cores = self._like.dense, [2 + core for core in self._probe.cores]
        real = like.with_cores(core.real / np.linalg.norm(core.real) for core in cores)
        value = place(self._function(t, real.copy()), like, self.symbol)
        if self._is_complex or np.iscomplexobj(value.at_centre(data_of(real).frame())):
            return like.with_cores(core / np.linalg.norm(core) for core in cores)
        return real


def reads_time(function: Callable[..., Any]) -> bool:
    """Tell whether a function may use its first argument; if not, one sample stands for all."""
    if not inspect.isfunction(function) or not function.__code__.co_argcount:
        return True
    name = function.__code__.co_varnames[0]
    return any(
        name in (step.argval if isinstance(step.argval, tuple) else [step.argval])
        for step in dis.get_instructions(function)
    )
